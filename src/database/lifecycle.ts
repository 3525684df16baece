import type { MongoClient } from 'mongodb';
import { TacitError } from '../errors/index.js';
import { checkDatabaseName, closedConnection, Connection } from '../gateway/index.js';
import { register, unregister } from '../repository/index.js';
import { clearTimeout, setTimeout } from '../runtime/index.js';
import { schemaOf } from '../schema/index.js';
import { printTimelines } from '../tracing/index.js';
import { checkDefaults, context, nearestOpen, outside } from '../transaction/index.js';
import { createClient, greet } from './client.js';
import { syncModels } from './index-sync.js';
import type { CloseOptions, ConnectOptions } from './options.js';

const CLOSE_TIMEOUT_MS = 3_000;

/** The connections that made their client. Another may have borrowed it. */
const owners = new WeakSet<Connection>();
const closings = new WeakMap<Connection, Promise<void>>();

export function isClient(value: unknown): value is MongoClient {
  return typeof (value as Partial<MongoClient> | null | undefined)?.startSession === 'function';
}

/** Outside any transaction, so that neither the sync nor the driver's long-lived sockets belong to one. */
export function open(
  source: string | MongoClient | undefined,
  options: ConnectOptions,
  isDefault: boolean,
): Promise<Connection> {
  return outside(async () => {
    const { models = [], database, sync = true, transaction, onError, ...driverOptions } = options;
    if (!Array.isArray(models))
      throw new TacitError('INVALID_ARGUMENT', 'The option models must be an array of classes.');
    const schemas = (models as NonNullable<ConnectOptions['models']>).map((model) => schemaOf(model));
    if (database !== undefined) checkDatabaseName(database);
    if (transaction !== undefined) checkDefaults("connect's option transaction", transaction);
    const [stray] = Object.keys(driverOptions);
    if (isClient(source) && stray !== undefined) {
      throw new TacitError(
        'INVALID_ARGUMENT',
        `connect cannot apply "${stray}" to a MongoClient. Give it to the client's constructor.`,
      );
    }

    if (process.env.TACIT_DEBUG === '1') printTimelines();
    const client = isClient(source) ? source : createClient(source ?? process.env.MONGODB_URI, driverOptions);
    try {
      const deployment = await greet(client, client === source || client.options.serverSelectionTimeoutMS !== 30_000);
      const name = database ?? client.options.dbName;
      const connection = new Connection({
        client,
        deployment,
        database: name,
        defaults: transaction,
        onError,
        syncs: sync,
      });
      await syncModels(connection.home, schemas);
      if (client !== source) owners.add(connection);
      register(connection, schemas, isDefault);
      return connection;
    } catch (error) {
      if (client !== source) await client.close();
      throw error;
    }
  });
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
  // A handler that is running may still start transactions.
  const stopping = [...connection.workers].map((stop) => stop());
  if (stopping.length > 0) await Promise.race([Promise.allSettled(stopping), deadline]);
  connection.status = 'closing';
  while (!isLate) {
    const running = [...connection.running].filter((tx) => tx.isActive && tx !== own);
    const work = running.length > 0 ? Promise.all(running.map((tx) => tx.finished)) : connection.quiet();
    if (work === undefined) break;
    await Promise.race([work, deadline]);
  }
  clearTimeout(timer);

  await Promise.all([...connection.running].map((tx) => tx.interrupt(closedConnection())));
  connection.status = 'closed';
  unregister(connection);
  await Promise.allSettled([...connection.resources].map((end) => end()));
  connection.sessionSource.releaseLingering();
  if (owners.has(connection)) await connection.client.close();
}
