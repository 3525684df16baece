import type { MongoClientOptions } from 'mongodb';
import type { Class } from '../schema/index.js';
import type { TransactionDefaults } from '../transaction/index.js';

/** Tacit's options, and with a URI any of the driver's. */
export interface ConnectOptions extends MongoClientOptions {
  /** The models whose collections and indexes `connect` creates, and whose statics use this connection. */
  models?: readonly Class[];
  /** Default: the URI's database, or `test`. */
  database?: string;
  /** Whether missing collections and indexes are created. Nothing is ever dropped. Default: true. */
  sync?: boolean;
  /**
   * Refuses, with `INVALID_UPDATE`, what a user's object could pose as in an update unless `trusted()` marks it: the
   * modifiers of `$push` and `$addToSet`, and a `$pull` condition on free-form elements. It also runs a field's
   * `validate` on the result of an operator such as `$inc`, which takes a transaction. And it refuses a save that would
   * overwrite a number which its own transaction has changed since the load. Default: false.
   */
  strictUpdates?: boolean;
  /** Defaults for all transactions. */
  transaction?: TransactionDefaults;
  /** Takes the errors of callbacks, which have no caller to go to. Default: a process warning. */
  onError?: (error: unknown) => unknown;
}

export interface CloseOptions {
  /** How long running transactions get to finish before they are rolled back. Default: 3,000. */
  timeoutMS?: number;
}

/** A `MongoClient` of any copy of the driver. TypeScript takes the classes of two copies to be unrelated. */
export interface AnyMongoClient {
  db(name?: string): unknown;
  startSession(): unknown;
}
