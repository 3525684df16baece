import { spawn, type ChildProcess, type SpawnOptions } from 'node:child_process';
import { mkdtempSync } from 'node:fs';
import { rm } from 'node:fs/promises';
import { join } from 'node:path';
import { clearTimeout, setTimeout } from '../../runtime/index.js';

const GRACE_MS = 15_000;

/**
 * Runs in a process of its own. Its input ends when ours does, however that happens, SIGKILL included; it then acts
 * on the last line it was sent. It is text so that it survives any bundler.
 */
const WATCHDOG = `
let input = '';
process.stdin.on('data', (chunk) => (input += chunk)).on('close', async () => {
  const { folder, children } = JSON.parse(input.trim().split('\\n').pop());
  const send = (pid, signal) => { try { return process.kill(pid, signal); } catch { return false; } };
  let running = children.filter(([pid, signal]) => send(pid, signal));
  for (const end = Date.now() + ${GRACE_MS}; running.length > 0 && Date.now() < end; ) {
    await new Promise((resolve) => setTimeout(resolve, 20));
    running = running.filter(([pid, signal]) => signal !== 'SIGKILL' && send(pid, 0));
  }
  for (const [pid] of running) send(pid, 'SIGKILL');
  require('node:fs').rmSync(folder, { recursive: true, force: true, maxRetries: 10 });
});`;

type StopSignal = 'SIGKILL' | 'SIGTERM';

/** A temporary folder and the processes that work in it. Neither outlives this process. */
export class Workspace {
  readonly folder: string;
  readonly #watchdog: ChildProcess;
  readonly #children = new Map<ChildProcess, StopSignal>();
  #closing: Promise<void> | undefined;

  constructor(parent: string) {
    this.folder = mkdtempSync(join(parent, 'tacit-'));
    this.#watchdog = spawn(process.execPath, ['--input-type=commonjs', '-e', WATCHDOG], {
      detached: true,
      windowsHide: true,
      stdio: ['pipe', 'ignore', 'ignore'],
      env: { ...process.env, NODE_OPTIONS: '' },
    });
    // Without its watchdog a workspace still works, and `close` still cleans up.
    this.#watchdog.on('error', () => {}).stdin?.on('error', () => {});
    this.#report();
  }

  /** Starts a process that is sent `stopWith` when the workspace closes or this process dies. */
  spawn(command: string, args: string[], options: SpawnOptions, stopWith: StopSignal = 'SIGKILL'): ChildProcess {
    const child = spawn(command, args, { windowsHide: true, ...options });
    if (child.pid === undefined) return child;
    this.#children.set(child, stopWith);
    this.#report();
    return child.once('exit', () => {
      this.#children.delete(child);
      this.#report();
    });
  }

  /** Stops the processes and removes the folder. */
  close(): Promise<void> {
    return (this.#closing ??= this.#close());
  }

  async #close(): Promise<void> {
    await Promise.all([...this.#children].map(([child, signal]) => stop(child, signal)));
    await rm(this.folder, { recursive: true, force: true, maxRetries: 10 });
    await stop(this.#watchdog, 'SIGKILL');
  }

  #report(): void {
    const children = [...this.#children].map(([child, signal]) => [child.pid, signal]);
    this.#watchdog.stdin?.write(`${JSON.stringify({ folder: this.folder, children })}\n`);
  }
}

export function hasExited(child: ChildProcess): boolean {
  return child.pid === undefined || child.exitCode !== null || child.signalCode !== null;
}

async function stop(child: ChildProcess, signal: StopSignal): Promise<void> {
  if (hasExited(child)) return;
  const timer = setTimeout(() => child.kill('SIGKILL'), GRACE_MS);
  await new Promise((resolve) => child.once('exit', resolve).kill(signal));
  clearTimeout(timer);
}
