import { existsSync, readdirSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import { inspect } from 'node:util';
import { TacitError } from '../../errors/index.js';
import { findBinary } from './binary.js';
import { HOST, startMongod } from './mongod.js';
import { formReplicaSet, REPLICA_SET } from './replica-set.js';
import { Workspace } from './workspace.js';

/** Options of {@link startServer}. */
export interface ServerOptions {
  /** How many members the replica set has, from 1 (the default) to 7. */
  nodes?: number | undefined;
  /** An exact MongoDB version, such as `8.0.4`. By default, whichever is at hand. */
  version?: string | undefined;
  /** A folder in which the data is kept for the next start. By default it is deleted on `stop()`. */
  dataDir?: string | undefined;
  /** The first member's port; the others take the next ones. By default, free ports. */
  port?: number | undefined;
}

/** A running local replica set. */
export interface Server extends AsyncDisposable {
  /** Its connection string, for `DB.connect`. */
  readonly uri: string;
  /** Stops it, and deletes its data unless that is in a `dataDir`. Calling it again does nothing. */
  stop(): Promise<void>;
}

/** What Tacit's own test suite sets, to run several servers side by side. */
interface Tuning {
  readonly tempRoot?: string;
  readonly cacheSizeGB?: number;
}

const MAX_VOTING_MEMBERS = 7;

/**
 * Starts a real MongoDB replica set on loopback, with fail points on, for tests and development.
 *
 * It runs `MONGOD_BINARY`, else the `mongod` on the PATH, else one that it downloads once into the user's cache.
 * The server keeps this process alive until `stop()`, and never outlives it, even after a crash.
 *
 * @example
 * ```ts
 * const server = await startServer();
 * await DB.connect(server.uri, { models: [Account] });
 * await DB.close();
 * await server.stop();
 * ```
 */
export function startServer(options: ServerOptions = {}): Promise<Server> {
  return startTunedServer(options, {});
}

export async function startTunedServer(options: ServerOptions, { tempRoot, cacheSizeGB }: Tuning): Promise<Server> {
  let workspace: Workspace | undefined;
  try {
    const { nodes, version, dataDir, port } = checked(options);
    const binary = await findBinary(version);
    const place = (workspace = new Workspace(tempRoot ?? tmpdir()));
    // All settle before any failure is acted on, so that no member starts after the clean-up.
    const members = Array.from({ length: nodes }, (_, index) =>
      startMongod(place, {
        binary,
        dbPath: join(dataDir ?? place.folder, `node-${index}`),
        port: port === undefined ? undefined : port + index,
        replicaSet: REPLICA_SET,
        keepsData: dataDir !== undefined,
        cacheSizeGB,
      }),
    );
    await Promise.allSettled(members);
    const ports = (await Promise.all(members)).map((member) => member.port);
    await formReplicaSet(ports);

    const uri = `mongodb://${ports.map((port) => `${HOST}:${port}`).join(',')}/?replicaSet=${REPLICA_SET}`;
    const stop = (): Promise<void> => place.close();
    return { uri, stop, [Symbol.asyncDispose]: stop };
  } catch (cause) {
    await workspace?.close();
    if (cause instanceof TacitError) throw cause;
    const message = `Could not start MongoDB: ${(cause as Error).message}. Check that its folders can be written to.`;
    throw new TacitError('SERVER_START_FAILED', message, { cause });
  }
}

function checked(options: ServerOptions): ServerOptions & { nodes: number } {
  if (typeof options !== 'object' || options === null) refuse('options', options, 'an object');
  const { nodes = 1, version, dataDir, port, ...others } = options;
  for (const name of Object.keys(others)) refuse('each option', name, 'nodes, version, dataDir or port');
  if (!isWholeUpTo(nodes, MAX_VOTING_MEMBERS)) refuse('nodes', nodes, `a whole number from 1 to ${MAX_VOTING_MEMBERS}`);
  const lastPort = 65_536 - nodes;
  if (port !== undefined && !isWholeUpTo(port, lastPort)) refuse('port', port, `a whole number from 1 to ${lastPort}`);
  if (version !== undefined && !(typeof version === 'string' && /^\d+\.\d+\.\d+(-\w+)?$/.test(version))) {
    refuse('version', version, "an exact version, such as '8.0.4'");
  }
  if (dataDir === undefined) return { nodes, version, port };

  if (typeof dataDir !== 'string' || dataDir === '') refuse('dataDir', dataDir, 'the path of a folder');
  const kept = existsSync(dataDir) ? readdirSync(dataDir).filter((name) => /^node-\d$/.test(name)).length : 0;
  if (kept > 0 && kept !== nodes) refuse('nodes', nodes, `${kept}, as when ${dataDir} was first used`);
  return { nodes, version, port, dataDir: resolve(dataDir) };
}

function isWholeUpTo(value: number, max: number): boolean {
  return Number.isInteger(value) && value >= 1 && value <= max;
}

function refuse(name: string, value: unknown, wanted: string): never {
  throw new TacitError('INVALID_ARGUMENT', `startServer: ${name} must be ${wanted}, not ${inspect(value)}.`);
}
