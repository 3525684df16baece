import type { ChildProcess } from 'node:child_process';
import { once } from 'node:events';
import { closeSync, mkdirSync, openSync, readFileSync } from 'node:fs';
import { createServer, type AddressInfo } from 'node:net';
import { join } from 'node:path';
import { TacitError } from '../../errors/index.js';
import { now, sleep } from '../../runtime/index.js';
import type { Binary } from './binary.js';
import { hasExited, type Workspace } from './workspace.js';

export const HOST = '127.0.0.1';

const START_TIMEOUT_MS = 60_000;
const EXIT_CANNOT_LISTEN = 48;
const PORT_TRIES = 5;

interface MongodOptions {
  readonly binary: Binary;
  readonly dbPath: string;
  /** By default, a free one. */
  readonly port?: number | undefined;
  /** Without it the server is standalone. */
  readonly replicaSet?: string;
  /** Whether to shut down cleanly, which is slower, because the data is wanted again. */
  readonly keepsData?: boolean;
  readonly cacheSizeGB?: number | undefined;
}

export interface Mongod {
  readonly port: number;
  readonly process: ChildProcess;
}

/** Starts one mongod on loopback, and waits until it listens. It stops with its workspace. */
export async function startMongod(workspace: Workspace, options: MongodOptions): Promise<Mongod> {
  mkdirSync(options.dbPath, { recursive: true });
  for (let tries = 1; ; tries++) {
    const port = options.port ?? (await freePort());
    // A file, since a pipe would fill up and stall the server whenever this process is busy.
    const logPath = join(workspace.folder, `mongod-${port}.log`);
    const log = openSync(logPath, 'w');
    const child = workspace.spawn(
      options.binary.path,
      commandLine(options, port),
      // Detached, so that Ctrl-C reaches the program first and its own shutdown still has a server.
      { detached: true, stdio: ['ignore', log, log] },
      options.keepsData ? 'SIGTERM' : 'SIGKILL',
    );
    closeSync(log);
    await once(child, 'spawn');
    // Its own log is asked, not the port: whatever answers there might be somebody else's server.
    const listens = (): boolean => /waiting for connections/i.test(readFileSync(logPath, 'utf8'));
    await waitUntil('mongod to listen', () => hasExited(child) || listens());
    if (!hasExited(child)) return { port, process: child };

    // Another process can take a free port before mongod binds it.
    if (child.exitCode === EXIT_CANNOT_LISTEN && options.port === undefined && tries < PORT_TRIES) continue;
    throw new TacitError('SERVER_START_FAILED', explainExit(child, readFileSync(logPath, 'utf8'), port, options));
  }
}

export async function waitUntil(what: string, done: () => boolean | Promise<boolean>): Promise<void> {
  const deadline = now() + START_TIMEOUT_MS;
  while (!(await done())) {
    if (now() > deadline) {
      const message = `Waited ${START_TIMEOUT_MS / 1000} s for ${what}. Check the machine's load and free disk space.`;
      throw new TacitError('SERVER_START_FAILED', message);
    }
    await sleep(20);
  }
}

function commandLine({ binary, dbPath, replicaSet, cacheSizeGB = 1 }: MongodOptions, port: number): string[] {
  const parameters = ['enableTestCommands=1', 'diagnosticDataCollectionEnabled=false'];
  // From 5.0 on, a member otherwise lingers for 15 s after SIGTERM.
  if (parseInt(binary.version) >= 5) parameters.push('shutdownTimeoutMillisForSignaledShutdown=100');
  return [
    `--bind_ip=${HOST}`,
    `--port=${port}`,
    `--dbpath=${dbPath}`,
    `--wiredTigerCacheSizeGB=${cacheSizeGB}`,
    '--quiet',
    ...(process.platform === 'win32' ? [] : ['--nounixsocket']),
    ...(replicaSet === undefined ? [] : [`--replSet=${replicaSet}`, '--oplogSize=1024']),
    ...parameters.flatMap((parameter) => ['--setParameter', parameter]),
  ];
}

async function freePort(): Promise<number> {
  const probe = createServer().listen(0, HOST);
  await once(probe, 'listening');
  const { port } = probe.address() as AddressInfo;
  await once(probe.close(), 'close');
  return port;
}

function explainExit(child: ChildProcess, log: string, port: number, { binary, dbPath }: MongodOptions): string {
  if (child.exitCode === EXIT_CANNOT_LISTEN) {
    return `Port ${port} is in use, or not open to this user. Stop what listens there, or choose another port.`;
  }
  if (log.includes('DBPathInUse')) {
    return `Another mongod is using ${dbPath}. Stop it, or choose another dataDir.`;
  }
  const lines = log.trim().split('\n');
  const errors = lines.filter((line) => /"s":"[EF]"/.test(line));
  return (
    `mongod ${binary.version} ended with ${child.exitCode ?? child.signalCode} as it started. Mend what it reports, ` +
    `or try another version or an empty dataDir:\n${(errors.length > 0 ? errors.slice(0, 3) : lines.slice(-3)).join('\n')}`
  );
}
