import { guardFirstRelease, probeHandOver } from '../context/index.js';
import { TacitError } from '../errors/index.js';
import { closedConnection, Connection, explainWait } from '../gateway/index.js';
import { addModels, modelsOf, ModelTarget, register, unregister } from '../repository/index.js';
import { clearTimeout, setTimeout, sleep } from '../runtime/index.js';
import { printTimelines } from '../tracing/index.js';
import { context, nearestOpen, outside } from '../transaction/index.js';
import { createClient, greet } from './client.js';
import { type ConnectRequest, differenceOf, isClient } from './connect-request.js';
import { syncModels } from './index-sync.js';
import type { CloseOptions } from './options.js';

const CLOSE_TIMEOUT_MS = 3_000;
/** How long a cancelled upload gets to remove what it wrote. */
const CLEAN_UP_MS = 1_000;

/** What each connection was opened with. */
const requests = new WeakMap<Connection, ConnectRequest>();
const closings = new WeakMap<Connection, Promise<void>>();

/** Outside any transaction, so that neither the sync nor the driver's long-lived sockets belong to one. */
export function open(request: ConnectRequest, isDefault: boolean): Promise<Connection> {
  return outside(async () => {
    const { source, schemas, database, sync = true, transaction, onError, driverOptions } = request;
    if (process.env.TACIT_DEBUG === '1') printTimelines();
    guardFirstRelease();
    await probeHandOver();
    const client = isClient(source) ? source : createClient(source, driverOptions);
    try {
      const greeting = greet(client, client === source || client.options.serverSelectionTimeoutMS !== 30_000);
      const hosts = client.options.srvHost ?? client.options.hosts.join(', ');
      const deployment = await explainWait(
        greeting,
        () => `MongoDB at ${hosts}. \`tacit doctor\` says what is in the way.`,
      );
      const name = database ?? client.options.dbName;
      const connection = new Connection({
        client,
        deployment,
        database: name,
        defaults: transaction,
        onError,
        syncs: sync,
        strictUpdates: request.strictUpdates,
      });
      await syncModels(connection.home, schemas);
      requests.set(connection, request);
      register(connection, schemas, isDefault);
      return connection;
    } catch (error) {
      if (client !== source) await client.close();
      throw error;
    }
  });
}

/** Serves a repeated `DB.connect` from the open connection. It sends nothing unless a model is new. */
export function share(connection: Connection, request: ConnectRequest): Promise<void> {
  return outside(async () => {
    const difference = differenceOf(request, requests.get(connection) as ConnectRequest, connection);
    if (difference !== undefined) {
      throw new TacitError(
        'INVALID_ARGUMENT',
        `DB is connected already, with another ${difference}. Await DB.close() first, or use Database.connect() for a ` +
          'second connection.',
      );
    }
    const listed = modelsOf(connection);
    const added = request.schemas.filter((schema) => !listed.includes(schema));
    await Promise.all(added.map(async (schema) => await new ModelTarget(schema, connection.home).ready()));
    addModels(connection, request.schemas);
    connection.onError = request.onError ?? connection.onError;
  });
}

/** The `close` of a connection, if that has begun. */
export function closingOf(connection: Connection): Promise<void> | undefined {
  return closings.get(connection);
}

export function close(connection: Connection, { timeoutMS = CLOSE_TIMEOUT_MS }: CloseOptions): Promise<void> {
  if (!closings.has(connection)) closings.set(connection, shutDown(connection, timeoutMS));
  return closings.get(connection) as Promise<void>;
}

async function shutDown(connection: Connection, timeoutMS: number): Promise<void> {
  let timer: NodeJS.Timeout | undefined;
  let isLate = false;
  const deadline = new Promise<void>((resolve) => (timer = setTimeout(resolve, timeoutMS))).then(() => (isLate = true));
  // The caller's own transaction cannot finish before this call does.
  const own: unknown = nearestOpen(context.current)?.tx;
  // A handler that is running may still start transactions, and other workers.
  const stopped = new Set<unknown>();
  for (let stops; (stops = [...connection.workers].filter((stop) => !stopped.has(stop))).length > 0;) {
    for (const stop of stops) stopped.add(stop);
    await Promise.race([Promise.allSettled(stops.map((stop) => stop())), deadline]);
  }
  connection.status = 'closing';
  while (!isLate) {
    const running = [...connection.running].filter((tx) => tx.isActive && tx !== own);
    const ends = [...running, ...connection.tasks].map(({ finished }) => finished);
    const work = ends.length > 0 ? Promise.all(ends) : connection.quiet();
    if (work === undefined) break;
    await Promise.race([work, deadline]);
  }
  clearTimeout(timer);

  await Promise.all([...connection.running].map((tx) => tx.interrupt(closedConnection())));
  const cancelled = [...connection.tasks].map((task) => (task.cancel(), task.finished));
  if (cancelled.length > 0) await Promise.race([Promise.all(cancelled), sleep(CLEAN_UP_MS, { ref: false })]);
  connection.status = 'closed';
  unregister(connection);
  await Promise.allSettled([...connection.resources].map((end) => end()));
  connection.sessionSource.releaseLingering();
  if (!isClient(requests.get(connection)?.source)) await connection.client.close();
}
