import { AssertionError } from 'node:assert';
import { type ClientSession, type Collection, type MongoClient, MongoServerError } from 'mongodb';
import { TRANSIENT, WRITE_CONFLICT } from '../../transaction/index.js';

const WRITES = [
  'bulkWrite',
  'deleteMany',
  'deleteOne',
  'findOneAndDelete',
  'findOneAndReplace',
  'findOneAndUpdate',
  'insertMany',
  'insertOne',
  'replaceOne',
  'updateMany',
  'updateOne',
] as const;

type Write = (...args: unknown[]) => Promise<unknown>;

interface Fault {
  readonly method: 'writeConflict' | 'unknownCommit';
  readonly times: number;
  readonly stored?: boolean;
  strikes: number;
}

/**
 * Makes one client's transactions fail as the server would. It uses no fail point, since a server has only one for all
 * its clients, and most have none.
 */
export class Faults {
  #armed: Fault[] = [];

  constructor(client: MongoClient) {
    const openDb = client.db.bind(client);
    client.db = (...args) => {
      const db = openDb(...args);
      const openCollection = db.collection.bind(db);
      db.collection = ((name, options) => this.#watchWrites(openCollection(name, options))) as typeof db.collection;
      return db;
    };
    const startSession = client.startSession.bind(client);
    client.startSession = (options) => this.#watchCommits(startSession(options));
  }

  arm(fault: Omit<Fault, 'strikes'>): void {
    this.#armed.push({ ...fault, strikes: 0 });
  }

  clear(): void {
    this.#armed = [];
  }

  /** A test whose fault never happened has not tested what it says. */
  assertAllStruck(): void {
    const unused = this.#armed.find(({ strikes }) => strikes === 0);
    if (unused === undefined) return;
    const awaited = unused.method === 'writeConflict' ? 'no transaction wrote' : 'no transaction committed';
    throw new AssertionError({
      message: `${unused.method}() had no effect, since ${awaited} after it. Call it before the code under test, and await that.`,
    });
  }

  #take(method: Fault['method']): Fault | undefined {
    const fault = this.#armed.find((armed) => armed.method === method && armed.strikes < armed.times);
    if (fault !== undefined) fault.strikes++;
    return fault;
  }

  #watchWrites(collection: Collection): Collection {
    const writes = collection as unknown as Record<(typeof WRITES)[number], Write>;
    for (const name of WRITES) {
      const write = writes[name].bind(collection);
      writes[name] = (...args) => {
        const { session } = (args.length > 1 ? (args.at(-1) ?? {}) : {}) as { session?: Partial<ClientSession> };
        const strikes = session?.inTransaction?.() === true && this.#take('writeConflict') !== undefined;
        return strikes ? Promise.reject(writeConflict()) : write(...args);
      };
    }
    return collection;
  }

  #watchCommits(session: ClientSession): ClientSession {
    const commit = session.commitTransaction.bind(session);
    session.commitTransaction = async () => {
      const fault = session.inTransaction() ? this.#take('unknownCommit') : undefined;
      await (fault?.stored === false ? session.abortTransaction() : commit());
      if (fault !== undefined) throw commitTimedOut();
    };
    return session;
  }
}

function writeConflict(): MongoServerError {
  return new MongoServerError({
    errmsg: 'Write conflict, as the test asked for with writeConflict().',
    code: WRITE_CONFLICT,
    codeName: 'WriteConflict',
    errorLabels: [TRANSIENT],
  });
}

/** The kind of unknown result that is not repeated, and so reaches the caller. */
function commitTimedOut(): MongoServerError {
  return new MongoServerError({
    errmsg: 'The commit exceeded its time limit, as the test asked for with unknownCommit().',
    code: 50,
    codeName: 'MaxTimeMSExpired',
    errorLabels: ['UnknownTransactionCommitResult'],
  });
}
