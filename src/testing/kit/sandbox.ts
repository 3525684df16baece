import { createHash, randomBytes } from 'node:crypto';
import type { ClientSession, Db, MongoClient } from 'mongodb';

const SERVER_DATABASES = ['admin', 'config', 'local', '$external'];
const MAX_NAME_BYTES = 63;
/** The name holds the second in which it was made, by the server's clock, so that what a killed run left can be told by its age. */
const TEST_DATABASE = /^tacit_test_([0-9a-z]{6,7})_[0-9a-f]{8}(_|$)/;
const ABANDONED_AFTER_MS = 24 * 60 * 60 * 1000;
/** Test data need not survive a failover. */
const QUICKLY = { writeConcern: { w: 1 } };

/** Confines a client to databases of its own: whatever name it is asked for gets this sandbox's in front. */
export class Sandbox {
  readonly name: string;
  readonly #bornAt: number;
  readonly #databases = new Map<string, Db>();
  readonly #sessions = new Set<ClientSession>();
  readonly #open: MongoClient['db'];
  readonly #usualName: string;

  /** A test may have frozen this process's clock, and another machine's may be wrong. */
  static async around(client: MongoClient): Promise<Sandbox> {
    const { localTime } = await client.db('admin').command({ hello: 1 }, { readPreference: 'primaryPreferred' });
    return new Sandbox(client, Number(localTime));
  }

  private constructor(client: MongoClient, bornAt: number) {
    this.name = `tacit_test_${Math.floor(bornAt / 1000).toString(36)}_${randomBytes(4).toString('hex')}`;
    this.#bornAt = bornAt;
    this.#usualName = client.options.dbName;
    this.#open = client.db.bind(client);
    client.db = (name = this.name, options) => {
      if (SERVER_DATABASES.includes(name)) return this.#open(name, options);
      const db = this.#open(this.#ownName(name), options);
      this.#databases.set(db.databaseName, db);
      return db;
    };
    const startSession = client.startSession.bind(client);
    client.startSession = (options) => {
      const session = startSession(options);
      this.#sessions.add(session);
      return session.once('ended', () => this.#sessions.delete(session));
    };
  }

  /** The names of the databases that the client has been asked for. */
  get databases(): string[] {
    return [...this.#databases.keys()];
  }

  /** Deletes every document, except in the collections named. */
  async empty(kept: readonly string[]): Promise<void> {
    const emptying = [...this.#databases.values()].map(async (db) => {
      const found = await db.listCollections({ type: { $ne: 'view' } }, { nameOnly: true }).toArray();
      const names = found.map(({ name }) => name).filter((name) => !name.startsWith('system.') && !kept.includes(name));
      await Promise.all(names.map((name) => db.collection(name).deleteMany({})));
    });
    await Promise.all(emptying);
  }

  async drop(): Promise<void> {
    // A transaction that was left open on the bare driver would hold the drop up for a minute.
    const open = [...this.#sessions].filter((session) => session.inTransaction());
    await Promise.all(open.map((session) => session.endSession()));
    await Promise.all([...this.#databases.values()].map((db) => db.dropDatabase(QUICKLY)));
  }

  /** Drops the test databases of runs that were killed more than a day ago. */
  async dropAbandoned(): Promise<void> {
    const filter = { name: { $regex: TEST_DATABASE.source } };
    const { databases } = await this.#open('admin').admin().listDatabases({ nameOnly: true, filter });
    for (const { name } of databases) {
      const born = parseInt(TEST_DATABASE.exec(name)?.[1] ?? '', 36) * 1000;
      if (this.#bornAt - born > ABANDONED_AFTER_MS) await this.#open(name).dropDatabase(QUICKLY);
    }
  }

  #ownName(name: string): string {
    if (name === this.#usualName) return this.name;
    if (name.startsWith(this.name)) return name;
    const own = `${this.name}_${name}`;
    if (Buffer.byteLength(own) <= MAX_NAME_BYTES) return own;
    return `${this.name}_${createHash('sha256').update(name).digest('hex').slice(0, 32)}`;
  }
}
