import type { ClientSession, Document, MongoClient } from 'mongodb';
import { checkFunction, rejecting } from '../errors/index.js';
import { Bucket, type BucketOptions } from '../files/index.js';
import {
  type ConnectionSource,
  type CommandOptions,
  type Connection,
  databaseRefOf,
  RawCollection,
  type RawCollectionOptions,
  runCommand,
  runNative,
  setConnectionSource,
  type WithinOptions,
} from '../gateway/index.js';
import { assertNoKey, type IdempotencyOptions, transactWithKey } from '../idempotency/index.js';
import { lock } from '../locks/index.js';
import { Migrator, type MigratorOptions } from '../migrations/index.js';
import { Outbox } from '../outbox/index.js';
import { createUsingEntry, Repository } from '../repository/index.js';
import type { Class } from '../schema/index.js';
import {
  assertNotNative,
  begin,
  bind,
  context,
  currentTransaction,
  defer,
  endAmbient,
  outside,
  type Session,
  type SessionOptions,
  startSession,
  type Transaction,
  type TransactionOptions,
} from '../transaction/index.js';
import { readRequest } from './connect-request.js';
import {
  diffIndexes,
  type IndexDifference,
  syncIndexes,
  type SyncIndexesOptions,
  type SyncIndexesResult,
} from './index-sync.js';
import { close, open } from './lifecycle.js';
import type { AnyMongoClient, CloseOptions, ConnectOptions } from './options.js';
import { within } from './within.js';

/**
 * A connection to MongoDB. {@link DB} is the default one.
 *
 * @example
 * ```ts
 * const db = await Database.connect('mongodb://localhost/bank', { models: [Account] });
 * await db.transaction(() => Account.create({ number: 1 }));
 * await db.close();
 * ```
 */
export class Database {
  /** Messages that are stored with the ambient transaction, and delivered only if it commits. */
  readonly outbox: Outbox;
  readonly #connectionSource: ConnectionSource;
  readonly #repositories = new WeakMap<Class, unknown>();

  /** @internal */
  protected constructor(connectionSource: ConnectionSource) {
    this.#connectionSource = connectionSource;
    this.outbox = new Outbox(connectionSource);
    setConnectionSource(this, connectionSource);
  }

  /**
   * Opens a connection, and creates the models' missing collections and indexes. A `MongoClient` is borrowed, never
   * closed. Rejects with `CONNECTION_FAILED` if no server answers or the login is refused, with `INVALID_MODEL` if a
   * class is declared wrongly, and with `INDEX_CONFLICT` if an index cannot be built.
   *
   * @example
   * ```ts
   * const db = await Database.connect('mongodb://localhost/bank', { models: [Account] });
   * ```
   */
  static async connect(source: string | AnyMongoClient, options: ConnectOptions = {}): Promise<Database> {
    return new Database(await open(readRequest((source as string | MongoClient) ?? '', options), false));
  }

  /** The bare driver. What goes through it is in no ambient transaction. */
  get client(): MongoClient {
    return this.#connection.client;
  }

  /** The name of the database that calls go to here, which `within` may have changed. */
  get name(): string {
    return databaseRefOf(this.#connectionSource).db.databaseName;
  }

  /** The transaction that the caller is in. */
  get currentTransaction(): Transaction | undefined {
    return context.current.scope && currentTransaction(this.#ambientConnection);
  }

  /**
   * The repository of any decorated class, whether or not it extends `Model`. Throws `INVALID_MODEL` if the class is
   * declared wrongly.
   *
   * @example
   * ```ts
   * const account = await DB.repository(Account).findOne({ number: 1 });
   * ```
   */
  repository<T extends object>(model: Class<T>): Repository<T> {
    if (!this.#repositories.has(model)) this.#repositories.set(model, new Repository(model, this));
    return this.#repositories.get(model) as Repository<T>;
  }

  /**
   * Runs `fn` in a transaction that every call inside it joins, and gives what `fn` returns. The transaction commits
   * exactly once, or the call rejects. After a transient error `fn` runs again, so keep other effects in `afterCommit`.
   * With an `idempotencyKey`, a repeated call gets the first call's result and does not run `fn`.
   *
   * An error that `fn` throws rolls the transaction back, and reaches the caller. Nothing is stored after
   * `RETRIES_EXHAUSTED`, `TRANSACTION_TIMEOUT`, `TRANSACTION_DOOMED` or `UNSAFE_RETRY`. After `COMMIT_UNKNOWN`, either
   * all is stored or nothing.
   *
   * @example
   * ```ts
   * await DB.transaction(async () => {
   *   const account = await Account.where('number', 1).firstOrFail();
   *   account.balance -= 10;
   *   await account.save();
   * }, { retries: 5 });
   * ```
   */
  transaction<Result>(
    fn: (transaction: Transaction) => Result | Promise<Result>,
    options?: TransactionOptions &
      IdempotencyOptions & { propagation?: 'required' | 'requires_new' | 'nested' | 'mandatory' },
  ): Promise<Result>;
  /** With the other propagations, `fn` may run with no transaction. */
  transaction<Result>(
    fn: (transaction: Transaction | undefined) => Result | Promise<Result>,
    options?: TransactionOptions & IdempotencyOptions,
  ): Promise<Result>;
  transaction<Result>(
    fn: (transaction: Transaction) => Result | Promise<Result>,
    options: TransactionOptions & IdempotencyOptions = {},
  ): Promise<Result> {
    return rejecting(() =>
      transactWithKey(this.#connection, this.#connectionSource, fn as (transaction?: Transaction) => Result, options),
    );
  }

  /**
   * Puts the rest of the function that awaits it in a transaction. Await `commit` or `rollback` in the same function.
   * It is never run again, so a transient error reaches the caller.
   *
   * @example
   * ```ts
   * await DB.beginTransaction();
   * try {
   *   await Account.deleteOne({ number: 1 });
   *   await DB.commit();
   * } catch (error) {
   *   await DB.rollback();
   *   throw error;
   * }
   * ```
   */
  beginTransaction(options: TransactionOptions = {}): Promise<Transaction> {
    const site = new Error();
    return rejecting(() => {
      assertNoKey(options);
      return begin(this.#connection, options, createUsingEntry, site);
    });
  }

  /**
   * Commits the caller's transaction, once the calls already made have finished. Rejects with `NO_TRANSACTION` if there
   * is none, with `TRANSACTION_DOOMED` if an earlier failure forbids the commit, and with `COMMIT_UNKNOWN` if the
   * server has not confirmed the commit.
   *
   * @example
   * ```ts
   * await DB.beginTransaction();
   * try {
   *   await Account.create({ number: 1 });
   *   await DB.commit();
   * } catch (error) {
   *   await DB.rollback();
   *   throw error;
   * }
   * ```
   */
  commit(): Promise<void> {
    return rejecting(() => endAmbient(this.#ambientConnection, 'commit'));
  }

  /**
   * Rolls back the caller's transaction. After a failed commit or a timeout it succeeds quietly, so it is safe in a
   * `catch`. Rejects with `NO_TRANSACTION` if there is none, and with `ROLLBACK_AFTER_COMMIT` after a commit.
   *
   * @example
   * ```ts
   * await DB.beginTransaction();
   * await Account.deleteMany({});
   * await DB.rollback();
   * ```
   */
  rollback(): Promise<void> {
    return rejecting(() => endAmbient(this.#ambientConnection, 'rollback'));
  }

  /**
   * Makes the caller's transaction conflict with every other that locks `name` in this database, in any process. The
   * loser is retried, or in the manual form gets the write conflict. The lock ends with the transaction. Rejects with
   * `NO_TRANSACTION` outside one.
   *
   * @example
   * ```ts
   * await DB.transaction(async () => {
   *   await DB.lock('account numbers');
   *   await Account.create({ number: (await Account.count()) + 1 });
   * });
   * ```
   */
  lock(name: string): Promise<void> {
    return lock(this.#connectionSource, name);
  }

  /**
   * Runs `fn` once, after the transaction has committed; at once if there is none. Its error goes to `onError`. A crash
   * after the commit loses `fn`, so use the outbox for an effect that must happen.
   *
   * @example
   * ```ts
   * await DB.transaction(async () => {
   *   const account = await Account.create({ number: 1 });
   *   DB.afterCommit(() => console.log(`Opened ${account.number}`));
   * });
   * ```
   */
  afterCommit(fn: () => unknown): void {
    checkFunction('afterCommit', fn);
    assertNotNative(context.current);
    if (defer('committed', fn)) return;
    const connection = this.#connection;
    (async () => await fn())().catch((error: unknown) => connection.report(error));
  }

  /**
   * Runs `fn` once, if the transaction ends in a rollback; never if there is none. Its error goes to `onError`.
   *
   * @example
   * ```ts
   * await DB.transaction(async () => {
   *   DB.afterRollback(() => console.warn('No account was opened'));
   *   await Account.create({ number: 1 });
   * });
   * ```
   */
  afterRollback(fn: () => unknown): void {
    checkFunction('afterRollback', fn);
    assertNotNative(context.current);
    defer('aborted', fn);
  }

  /**
   * Runs `fn` apart from the ambient transaction: its writes commit at once, in every attempt. A write to a document
   * that the transaction has written rejects with `BLOCKED_BY_PARENT`.
   *
   * @example
   * ```ts
   * await DB.transaction(async () => {
   *   await DB.outside(() => DB.collection('attempts').insertOne({ at: new Date() }));
   *   await Account.create({ number: 1 });
   * });
   * ```
   */
  outside<Result>(fn: () => Result): Result {
    return outside(fn);
  }

  /**
   * Ties `fn` to the present transaction, session and overrides, for a listener that is called from elsewhere. Once
   * that transaction has ended, the calls that `fn` makes reject with `TRANSACTION_CLOSED`.
   *
   * @example
   * ```ts
   * const countArchived = await DB.within({ database: 'archive' }, () => DB.bind(() => Account.count()));
   * await countArchived();
   * ```
   */
  bind<This, Args extends unknown[], Result>(
    fn: (this: This, ...args: Args) => Result,
  ): (this: This, ...args: Args) => Result {
    return bind(fn);
  }

  /**
   * Overrides where and how models persist for everything inside `fn`.
   *
   * @example
   * ```ts
   * await DB.within({ database: 'tenant_42' }, () => Account.count());
   * ```
   */
  within<Result>(options: WithinOptions, fn: () => Result | Promise<Result>): Promise<Result> {
    return within(this.#connectionSource, options, fn);
  }

  /**
   * Starts a session that is ambient inside its `run`. Call its `end` when done; later calls reject with
   * `SESSION_ENDED`.
   *
   * @example
   * ```ts
   * await using session = DB.startSession();
   * await session.run(() => Account.create({ number: 1 }));
   * ```
   */
  startSession(options: SessionOptions = {}): Session {
    return startSession(this.#connection, options);
  }

  /**
   * Runs `fn` with a new session ambient, and then ends the session. Its reads see its earlier writes, also on a
   * secondary. Rejects with `INVALID_TOKEN` if `after` is damaged or comes from another deployment.
   *
   * @example
   * ```ts
   * await DB.withSession(async () => {
   *   await Account.create({ number: 1 });
   *   await Account.find({}, { readPreference: 'secondaryPreferred' });
   * });
   * ```
   */
  async withSession<Result>(
    fn: (session: Session) => Result | Promise<Result>,
    options?: SessionOptions,
  ): Promise<Result> {
    checkFunction('withSession', fn);
    const session = this.startSession(options);
    try {
      return await session.run(() => fn(session));
    } finally {
      await session.end();
    }
  }

  /**
   * The driver's CRUD on plain documents, in the ambient transaction. No model's casts, rules, tenant or foreign keys
   * apply.
   *
   * @example
   * ```ts
   * await DB.collection('audit').insertOne({ at: new Date() });
   * ```
   */
  collection<T extends Document = Document>(name: string, options?: RawCollectionOptions): RawCollection<T> {
    return new RawCollection(this.#connectionSource, name, options);
  }

  /**
   * Runs a raw command in the ambient transaction, and gives the server's reply. A command that would end the
   * transaction rejects with `NOT_ALLOWED_IN_TRANSACTION`.
   *
   * @example
   * ```ts
   * const { version } = await DB.command({ buildInfo: 1 });
   * ```
   */
  command(command: Document, options?: CommandOptions): Promise<Document> {
    return runCommand(this.#connectionSource, command, options);
  }

  /**
   * Gives `fn` sole use of the driver's session, for calls that Tacit lacks. Tacit cannot be called inside `fn`, and
   * any error dooms the transaction.
   *
   * @example
   * ```ts
   * await DB.native((session) => DB.client.db(DB.name).createCollection('statements', { session }));
   * ```
   */
  native<Result>(fn: (session: ClientSession) => Result | Promise<Result>): Promise<Result> {
    return runNative(this.#connectionSource, fn);
  }

  /**
   * A GridFS bucket whose files commit and roll back with the ambient transaction. Default: `fs`.
   *
   * @example
   * ```ts
   * await DB.transaction(() => DB.files('invoices').upload('42.txt', Buffer.from('paid')));
   * ```
   */
  files(bucket?: string, options?: BucketOptions): Bucket {
    return new Bucket(this.#connectionSource, bucket, options);
  }

  /**
   * Gives a {@link Migrator} for the migrations in a folder or a list. Its `up` and `down` reject with
   * `MIGRATION_FAILED` if a migration throws, and with `MIGRATION_LOCKED` if another run keeps the lock.
   *
   * @example
   * ```ts
   * const applied = await DB.migrations({ from: './migrations' }).up();
   * ```
   */
  migrations(options?: MigratorOptions<Database>): Migrator<Database> {
    return new Migrator<Database>(this.#connectionSource, this, options);
  }

  /**
   * How the indexes on the server differ from those of the models given to `connect`. It changes nothing.
   *
   * @example
   * ```ts
   * for (const { collection, name, kind } of await DB.diffIndexes()) console.log(collection, name, kind);
   * ```
   */
  async diffIndexes(): Promise<IndexDifference[]> {
    return await diffIndexes(databaseRefOf(this.#connectionSource));
  }

  /**
   * Creates the missing indexes. With `drop`, it also replaces changed indexes and drops undeclared ones. Rejects with
   * `INDEX_CONFLICT` if an index cannot be built, and with `NOT_ALLOWED_IN_TRANSACTION` in a transaction.
   *
   * @example
   * ```ts
   * const { applied, remaining } = await DB.syncIndexes({ drop: true });
   * ```
   */
  async syncIndexes(options: SyncIndexesOptions = {}): Promise<SyncIndexesResult> {
    return await syncIndexes(databaseRefOf(this.#connectionSource), options);
  }

  /**
   * Gives running transactions `timeoutMS` to finish, rolls back the rest, and frees all that the connection holds.
   * Later calls reject with `NOT_CONNECTED`.
   *
   * @example
   * ```ts
   * await db.close({ timeoutMS: 10_000 });
   * ```
   */
  async close(options: CloseOptions = {}): Promise<void> {
    await close(this.#connectionSource as Connection, options);
  }

  /** `DB` has no connection after `close`, but the transactions that this rolled back must still be able to end. */
  get #ambientConnection(): Connection {
    const { ended, scope } = context.current;
    const connection = (ended?.scope ?? scope)?.tx.connection as Connection | undefined;
    return connection?.status === 'closed' && typeof this.#connectionSource === 'function'
      ? connection
      : this.#connection;
  }

  get #connection(): Connection {
    return databaseRefOf(this.#connectionSource).connection;
  }
}
