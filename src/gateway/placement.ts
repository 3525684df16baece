import type { MongoClient } from 'mongodb';
import type { Concerns } from '../context/index.js';
import { TacitError } from '../errors/index.js';
import { context } from '../transaction/index.js';
import type { Connection, Place } from './connection.js';

/**
 * Where a handle's commands go. A connection is a `Database`'s own. A function finds the default, as for `DB` and the
 * models' statics, and yields to every `within`.
 */
export type Anchor = Connection | (() => Connection);

/** A `Database`, or `DB`. */
export interface Connected {
  readonly client: MongoClient;
}

/** Where and how models persist. */
export interface WithinOptions extends Concerns {
  /** The name of another database, such as a tenant's. */
  database?: string;
  /** Another `Database`. */
  connection?: Connected;
}

const anchors = new WeakMap<object, Anchor>();

export function setAnchor(handle: Connected, anchor: Anchor): void {
  anchors.set(handle, anchor);
}

export function anchorOf(handle: Connected): Anchor {
  const anchor = anchors.get(handle);
  if (anchor !== undefined) return anchor;
  throw new TacitError('INVALID_ARGUMENT', 'A connection must be DB, or what `await Database.connect()` gives.');
}

export function ownConnection(anchor: Anchor): Connection {
  return typeof anchor === 'function' ? anchor() : anchor;
}

/** The database that `anchor` stands for in the ambient scope. `database` overrules all else. */
export function placeOf(anchor: Anchor, database?: string): Place {
  const { overrides } = context.current;
  if (overrides === undefined || (typeof anchor !== 'function' && !overrides.through.includes(anchor))) {
    return ownConnection(anchor).place(database);
  }
  const connection = (overrides.connection as Connection | undefined) ?? ownConnection(anchor);
  return connection.place(database ?? overrides.database);
}

/** The concerns among `options`, over those of `base`; undefined if there are none. */
export function concernsOf(options: Concerns | undefined, base?: Concerns): Concerns | undefined {
  const readConcern = options?.readConcern ?? base?.readConcern;
  const readPreference = options?.readPreference ?? base?.readPreference;
  const writeConcern = options?.writeConcern ?? base?.writeConcern;
  return (readConcern ?? readPreference ?? writeConcern) && { readConcern, readPreference, writeConcern };
}
