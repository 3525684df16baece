import { addKeeper, Ambient } from '../context/index.js';
import { TacitError } from '../errors/index.js';
import { joinCommands } from './commands.js';
import { guardDocuments } from './documents.js';
import { wrap } from './methods.js';

interface Class {
  readonly prototype: object;
}

/** The default export of Mongoose 8 or 9. */
interface Mongoose {
  readonly version: string;
  readonly Collection: Class;
  readonly Connection: Class;
  readonly Model: Class;
}

const bridged = new WeakSet<object>();

/**
 * Makes every Mongoose query and save inside a Tacit transaction a part of it. Call it once, at start-up, and connect
 * Tacit with Mongoose's client. Outside transactions Mongoose works as before.
 *
 * A write on another client is refused with `FOREIGN_CONNECTION`, and so is a Tacit write inside Mongoose's own
 * `connection.transaction()`. Saving a document that was loaded outside the callback is refused with `UNSAFE_RETRY`.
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
  guardOwnTransactions(Connection.prototype);
}

/** Tacit cannot join a transaction that Mongoose runs, so a write there would survive its rollback. */
function guardOwnTransactions(connection: object): void {
  const running = new Ambient({ isOpen: false });
  addKeeper({
    isInTransaction: () => running.current.isOpen,
    refusal:
      "This Tacit write is inside Mongoose's connection.transaction(), so it would survive a rollback. It was not " +
      'sent. Use DB.transaction() instead, which Mongoose joins.',
  });
  wrap(connection, 'transaction', async (_, args, original) => {
    const transaction = { isOpen: true };
    try {
      return await running.run(transaction, () => original(...args));
    } finally {
      transaction.isOpen = false;
    }
  });
}
