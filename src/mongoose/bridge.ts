import { TacitError } from '../errors/index.js';
import { joinCommands } from './commands.js';
import { guardDocuments } from './documents.js';
import { keepQueriesOutside } from './lazy-queries.js';
import { guardOwnTransactions } from './own-transactions.js';

interface Class {
  readonly prototype: object;
}

/** The default export of Mongoose 8 or 9. */
interface Mongoose {
  readonly version: string;
  readonly Collection: Class;
  readonly Connection: Class;
  readonly Model: Class;
  readonly Query: Class;
  readonly Aggregate: Class;
}

const bridged = new WeakSet<object>();

/**
 * Makes every Mongoose query and save inside a Tacit transaction a part of it. Call it once, at start-up, and connect
 * Tacit with Mongoose's client. Outside transactions Mongoose works as before.
 *
 * A write on another client is refused with `FOREIGN_CONNECTION`, and so is a Tacit write inside Mongoose's own
 * `connection.transaction()` or `session.withTransaction()`. Saving a document that was loaded outside the callback
 * is refused with `UNSAFE_RETRY`.
 *
 * @example
 * ```ts
 * import mongoose from 'mongoose';
 * import { bridgeMongoose } from 'tacit-odm/mongoose';
 *
 * bridgeMongoose(mongoose);
 * await mongoose.connect(uri);
 * await DB.connect(mongoose.connection.getClient(), { database: mongoose.connection.name });
 * ```
 */
export function bridgeMongoose(mongoose: Mongoose): void {
  const { version, Collection, Connection, Model } = (mongoose ?? {}) as Partial<Mongoose>;
  if (!/^[89]\./.test(String(version)) || !Collection || !Connection || !Model) {
    throw new TacitError(
      'INVALID_ARGUMENT',
      "bridgeMongoose takes Mongoose 8 or 9 itself, as `import mongoose from 'mongoose'` gives it, not a connection.",
    );
  }
  if (bridged.has(Model)) return;
  bridged.add(Model);
  joinCommands(Collection.prototype, Connection.prototype);
  guardDocuments(Model);
  keepQueriesOutside(mongoose.Query.prototype, mongoose.Aggregate.prototype);
  guardOwnTransactions(Connection.prototype);
}
