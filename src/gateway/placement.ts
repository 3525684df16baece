import type { MongoClient } from 'mongodb';
import type { Concerns, Tenant } from '../context/index.js';
import { TacitError } from '../errors/index.js';
import { context } from '../transaction/index.js';
import type { Connection, DatabaseRef } from './connection.js';

/**
 * Where a handle's commands go. A connection is a `Database`'s own. A function finds the default, as for `DB` and the
 * models' statics, and yields to every `within`.
 */
export type ConnectionSource = Connection | (() => Connection);

/** A `Database`, or `DB`. */
export interface Connected {
  readonly client: MongoClient;
}

/** Where and how models persist. */
export interface WithinOptions extends Concerns {
  /** The tenant to which every model with a `@TenantId` field is confined, or `ALL_TENANTS`. */
  tenant?: Tenant;
  /** The name of another database, such as a tenant's. */
  database?: string;
  /** Another `Database`. */
  connection?: Connected;
}

const connectionSources = new WeakMap<object, ConnectionSource>();

export function setConnectionSource(handle: Connected, connectionSource: ConnectionSource): void {
  connectionSources.set(handle, connectionSource);
}

export function connectionSourceOf(handle: Connected): ConnectionSource {
  const connectionSource = connectionSources.get(handle);
  if (connectionSource !== undefined) return connectionSource;
  throw new TacitError('INVALID_ARGUMENT', 'A connection must be DB, or what `await Database.connect()` gives.');
}

export function ownConnection(connectionSource: ConnectionSource): Connection {
  return typeof connectionSource === 'function' ? connectionSource() : connectionSource;
}

/** The database that `anchor` stands for in the ambient scope. `database` overrules all else. */
export function databaseRefOf(connectionSource: ConnectionSource, database?: string): DatabaseRef {
  const { overrides } = context.current;
  if (
    overrides === undefined ||
    (typeof connectionSource !== 'function' && !overrides.through.includes(connectionSource))
  ) {
    return ownConnection(connectionSource).databaseRef(database);
  }
  const connection = (overrides.connection as Connection | undefined) ?? ownConnection(connectionSource);
  return connection.databaseRef(database ?? overrides.database);
}

/** The concerns among `options`, over those of `base`; undefined if there are none. */
export function concernsOf(options: Concerns | undefined, base?: Concerns): Concerns | undefined {
  const readConcern = options?.readConcern ?? base?.readConcern;
  const readPreference = options?.readPreference ?? base?.readPreference;
  const writeConcern = options?.writeConcern ?? base?.writeConcern;
  return (readConcern ?? readPreference ?? writeConcern) && { readConcern, readPreference, writeConcern };
}
