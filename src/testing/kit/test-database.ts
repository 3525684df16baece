import type { MongoClient } from 'mongodb';
import { EMPTY_CONTEXT } from '../../context/index.js';
import { type ConnectOptions, createClient, Database, DB, greet } from '../../database/index.js';
import { checkFunction, checkOptionNames, TacitError } from '../../errors/index.js';
import { connectionSourceOf, ownConnection } from '../../gateway/index.js';
import { type Migration, MIGRATION_LOCK, MIGRATION_RECORDS } from '../../migrations/index.js';
import { context } from '../../transaction/index.js';
import { Faults } from './faults.js';
import { waitForOutbox, type WaitForOutboxOptions } from './outbox.js';
import { Sandbox } from './sandbox.js';
import { sharedServer } from './shared-server.js';

/** The kit's options, and those of `connect`. */
export interface TestDatabaseOptions extends Omit<ConnectOptions, 'database'> {
  /** The server. Default: `MONGODB_URI`, else a local one that all the tests of this process share. */
  uri?: string;
  /** Runs every transaction callback twice, rolling the first run back. Default: false. */
  strict?: boolean;
  /** A folder or a list of migrations to apply, before the models' collections and indexes are created. */
  migrations?: string | URL | readonly Migration<Database>[];
  /** Connects `DB` itself, so that nothing needs `run`. Only one such database can be open at a time. Default: false. */
  global?: boolean;
}

interface Parts {
  readonly db: Database;
  readonly client: MongoClient;
  readonly sandbox: Sandbox;
  readonly faults: Faults;
}

/** How long work that a test left running gets to finish. */
const CLOSE_TIMEOUT_MS = 250;
const swept = new Set<string>();

function detached<Result>(fn: () => Result): Result {
  return context.run(EMPTY_CONTEXT, fn);
}

/** A database and a client that belong to one test. {@link withTestDatabase} and {@link createTestDatabase} make one. */
export class TestDatabase implements AsyncDisposable {
  /** The connection, for code that is handed a `Database`. */
  readonly db: Database;
  readonly #parts: Parts;
  #closing: Promise<void> | undefined;

  /** @internal */
  constructor(parts: Parts) {
    this.db = parts.db;
    this.#parts = parts;
  }

  /** Runs `fn` with `DB` and all models pointed at this database. */
  run<Result>(fn: () => Result | Promise<Result>): Promise<Result> {
    return detached(() => DB.within({ connection: this.db }, fn));
  }

  /** Deletes all documents, and forgets faults. Collections, indexes and the record of migrations stay. */
  async reset(): Promise<void> {
    this.#parts.faults.clear();
    await this.#parts.sandbox.empty([MIGRATION_RECORDS, MIGRATION_LOCK]);
  }

  /** The next write in a transaction loses a write conflict, or the next `times` of them do. */
  writeConflict(options: { times?: number } = {}): void {
    checkOptionNames('writeConflict', options, new Set(['times']));
    const { times = 1 } = options;
    if (times !== Infinity && !(Number.isInteger(times) && times > 0)) {
      throw new TacitError('INVALID_ARGUMENT', 'The option times must be a whole number from 1 up, or Infinity.');
    }
    this.#parts.faults.arm({ method: 'writeConflict', times });
  }

  /** The next commit ends in `COMMIT_UNKNOWN`. Its writes are stored, unless `stored` is false. */
  unknownCommit(options: { stored?: boolean } = {}): void {
    checkOptionNames('unknownCommit', options, new Set(['stored']));
    this.#parts.faults.arm({ method: 'unknownCommit', times: 1, stored: options.stored });
  }

  /**
   * Waits until the workers have delivered every message that is due, in all of this test's databases, and those that
   * their handlers publish. It fails with an `AssertionError` if a message is parked, or is left after `timeoutMS`.
   *
   * @example
   * ```ts
   * import { withTestDatabase } from 'tacit-odm/testing';
   *
   * await withTestDatabase(async (kit) => {
   *   await DB.outbox.consume<number>('account.opened', ({ payload }) => Account.create({ number: payload }));
   *   await DB.outbox.publish('account.opened', 1);
   *   await kit.waitForOutbox();
   * });
   * ```
   */
  waitForOutbox(options: WaitForOutboxOptions = {}): Promise<void> {
    return detached(() => waitForOutbox(this.db, () => this.#parts.sandbox.databases, options));
  }

  /** @internal */
  assertFaultsStruck(): void {
    this.#parts.faults.assertAllStruck();
  }

  /** Rolls back what is open, drops the database and its tenants' databases, and disconnects. */
  close(): Promise<void> {
    return (this.#closing ??= detached(() => this.#close()));
  }

  /** The same as `close`, for `await using`. */
  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  async #close(): Promise<void> {
    const { db, sandbox, client } = this.#parts;
    try {
      await db.close({ timeoutMS: CLOSE_TIMEOUT_MS });
      await sandbox.drop();
    } finally {
      await client.close();
    }
  }
}

/**
 * A fresh database for a runner's hooks, which lasts until its `close`. For one test, see {@link withTestDatabase}.
 *
 * @example
 * ```ts
 * const kit = await createTestDatabase({ models: [Account] });
 * await kit.run(() => Account.create({ number: 1 }));
 * await kit.close();
 * ```
 */
export function createTestDatabase(options: TestDatabaseOptions = {}): Promise<TestDatabase> {
  return detached(() => create(options));
}

function rehearsing(db: Database, strict: boolean | undefined): Database {
  const connection = ownConnection(connectionSourceOf(db));
  connection.isForTest = true;
  connection.strictMode = strict === true;
  return db;
}

async function create(options: TestDatabaseOptions): Promise<TestDatabase> {
  if (typeof options !== 'object' || options === null || Array.isArray(options) || 'database' in options) {
    throw new TacitError(
      'INVALID_ARGUMENT',
      'The options of a test database are an object such as { models: [Account] }. It chooses its own name.',
    );
  }
  const {
    uri: given,
    strict,
    global,
    migrations,
    models,
    sync,
    strictUpdates,
    transaction,
    onError,
    ...driverOptions
  } = options;
  const lasting = given ?? (process.env.MONGODB_URI || undefined);
  const client = createClient(lasting ?? (await sharedServer()), driverOptions);
  let sandbox: Sandbox | undefined;
  let db: Database | undefined;
  try {
    await greet(client, false);
    sandbox = await Sandbox.around(client);
    const faults = new Faults(client);
    if (lasting !== undefined && !swept.has(lasting)) {
      swept.add(lasting);
      // Tidying up after others is no reason to fail a test.
      await sandbox.dropAbandoned().catch(() => undefined);
    }
    const common = { database: sandbox.name, strictUpdates, transaction, onError };
    if (migrations !== undefined) {
      // As in a deployment, they run before the models' collections and indexes are created.
      db = rehearsing(await Database.connect(client, { ...common, sync: false }), strict);
      await db.migrations({ from: migrations }).up();
      await db.close();
    }
    const connect = { ...common, models, sync };
    db = rehearsing(await (global === true ? DB.connect(client, connect) : Database.connect(client, connect)), strict);
    return new TestDatabase({ db, client, sandbox, faults });
  } catch (error) {
    await db?.close({ timeoutMS: 0 });
    await sandbox?.drop().catch(() => undefined);
    await client.close();
    throw error;
  }
}

/**
 * Runs `fn` with a fresh database, which `DB` and all models use inside it, and drops that whether `fn` passes or
 * fails. Concurrent calls do not see each other.
 *
 * @example
 * ```ts
 * await withTestDatabase({ models: [Account], strict: true }, async () => {
 *   await DB.transaction(() => Account.create({ number: 1 }));
 *   await assertCount(Account, 1);
 * });
 * ```
 */
export function withTestDatabase<Result>(
  options: TestDatabaseOptions,
  fn: (kit: TestDatabase) => Result | Promise<Result>,
): Promise<Result>;
/** With no options, each model's collection and indexes are created at its first use. */
export function withTestDatabase<Result>(fn: (kit: TestDatabase) => Result | Promise<Result>): Promise<Result>;
export async function withTestDatabase<Result>(
  first: TestDatabaseOptions | ((kit: TestDatabase) => Result | Promise<Result>),
  second?: (kit: TestDatabase) => Result | Promise<Result>,
): Promise<Result> {
  const [options, fn] = typeof first === 'function' ? [{}, first] : [first, second as NonNullable<typeof second>];
  checkFunction('withTestDatabase', fn);
  const kit = await createTestDatabase(options);
  let result: Result;
  try {
    result = await kit.run(() => fn(kit));
    kit.assertFaultsStruck();
  } catch (error) {
    // The test's own failure is the one to report.
    await kit.close().catch(() => undefined);
    throw error;
  }
  await kit.close();
  return result;
}
