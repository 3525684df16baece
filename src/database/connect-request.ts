import { inspect } from 'node:util';
import type { MongoClient, MongoClientOptions } from 'mongodb';
import { TacitError } from '../errors/index.js';
import { checkDatabaseName, type Connection } from '../gateway/index.js';
import { type EntitySchema, schemaOf } from '../schema/index.js';
import { checkDefaults } from '../transaction/index.js';
import type { ConnectOptions } from './options.js';

/** The arguments of one `connect`, checked. */
export interface ConnectRequest extends Pick<
  ConnectOptions,
  'database' | 'sync' | 'strictUpdates' | 'transaction' | 'onError'
> {
  readonly source: string | MongoClient | undefined;
  readonly schemas: readonly EntitySchema[];
  readonly driverOptions: MongoClientOptions;
}

export function isClient(value: unknown): value is MongoClient {
  return typeof (value as Partial<MongoClient> | null | undefined)?.startSession === 'function';
}

export function readRequest(source: string | MongoClient | undefined, options: ConnectOptions): ConnectRequest {
  const { models = [], database, sync, strictUpdates, transaction, onError, ...driverOptions } = options;
  if (!Array.isArray(models))
    throw new TacitError('INVALID_ARGUMENT', 'The option models must be an array of classes.');
  const schemas = (models as NonNullable<ConnectOptions['models']>).map((model) => schemaOf(model));
  if (database !== undefined) checkDatabaseName(database);
  if (strictUpdates !== undefined && typeof strictUpdates !== 'boolean')
    throw new TacitError('INVALID_ARGUMENT', 'The option strictUpdates of connect is not valid. Pass true or false.');
  if (transaction !== undefined) checkDefaults("connect's option transaction", transaction);
  const [stray] = Object.keys(driverOptions);
  if (isClient(source) && stray !== undefined) {
    throw new TacitError(
      'INVALID_ARGUMENT',
      `connect cannot apply "${stray}" to a MongoClient. Give it to the client's constructor.`,
    );
  }
  return {
    source: source ?? process.env.MONGODB_URI,
    schemas,
    database,
    sync,
    strictUpdates,
    transaction,
    onError,
    driverOptions,
  };
}

/** By text, since a module that is evaluated again makes its objects and functions anew. */
function isAlike(one: unknown, other: unknown): boolean {
  const show = (value: unknown): string => inspect(value, { depth: 4, sorted: true });
  return one === other || show(one) === show(other);
}

/** What `next` asks for that `connection`, which `first` opened, does not have. An option that it omits asks nothing. */
export function differenceOf(next: ConnectRequest, first: ConnectRequest, connection: Connection): string | undefined {
  const { client, home, syncs, strictUpdates, defaults } = connection;
  if (next.source !== first.source && next.source !== client) return isClient(next.source) ? 'MongoClient' : 'URI';
  if ((next.database ?? client.options.dbName) !== home.db.databaseName) return 'database';
  const has: Record<string, unknown> = {
    ...first.driverOptions,
    sync: syncs,
    strictUpdates,
    transaction: defaults ?? {},
  };
  const wants = Object.entries({
    ...next.driverOptions,
    sync: next.sync,
    strictUpdates: next.strictUpdates,
    transaction: next.transaction,
  });
  const differing = wants.find(([name, value]) => value !== undefined && !isAlike(value, has[name]));
  return differing && `value of the option ${differing[0]}`;
}
