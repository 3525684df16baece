import type { Collection, Db, Document, MongoClient } from 'mongodb';
import { messageOf, TacitError } from '../errors/index.js';
import {
  type Deployment,
  type TransactionConnection,
  SessionSource,
  type TransactionRunner,
  type TransactionDefaults,
} from '../transaction/index.js';
import { mayFindByCommand } from './first-match.js';

export interface ConnectionSetup {
  readonly client: MongoClient;
  readonly deployment: Deployment;
  readonly database: string;
  readonly defaults: TransactionDefaults | undefined;
  readonly onError: ((error: unknown) => unknown) | undefined;
  readonly syncs: boolean;
  readonly strictUpdates?: boolean | undefined;
}

export interface Task {
  /** It never rejects. */
  readonly finished: Promise<unknown>;
  cancel(): void;
}

/** Tenant names come from outside, so the cache of their places has a bound. */
const MAX_CACHED = 10_000;
/**
 * Whatever the client's options, the counts and codes in a reply must be numbers, and never bigints, which in an
 * error's `topologyVersion` crash the driver's monitor. With the driver's `fieldsAsRaw: {}`,
 * bson finds "constructor" in it and leaves an array of that name undecoded.
 */
const REPLY_OPTIONS = {
  promoteValues: true,
  useBigInt64: false,
  raw: false,
  fieldsAsRaw: Object.create(null) as Document,
};
const DATABASE_NAME = /^[^/\\. "$*<>:|?\0]+$/;
const MAX_DATABASE_NAME_BYTES = 63;

export function checkDatabaseName(name: unknown): string {
  if (typeof name === 'string' && DATABASE_NAME.test(name) && Buffer.byteLength(name) <= MAX_DATABASE_NAME_BYTES) {
    return name;
  }
  const given =
    typeof name === 'string' ? JSON.stringify(name.slice(0, 80)) : String(name === null ? null : typeof name);
  throw new TacitError(
    'INVALID_ARGUMENT',
    `${given} is not a database name. Use 1 to 63 bytes, with no space and none of / \\ . " $ * < > : | ?`,
  );
}

export function checkCollectionName(name: unknown): string {
  if (typeof name === 'string' && /^[^$.\0][^$\0]*$/.test(name)) return name;
  throw new TacitError(
    'INVALID_ARGUMENT',
    'A collection needs a name: a string with no "$" in it and no "." before it.',
  );
}

/** One collection of one database. */
export interface Namespace {
  readonly collection: Collection;
  /** The same for every connection to the deployment. */
  readonly key: string;
  /** What is known of its indexes, by the layout that asks for them. */
  readonly readiness: WeakMap<object, object>;
}

/** One database of a connection. */
export class DatabaseRef {
  readonly connection: Connection;
  readonly db: Db;
  readonly #namespaces = new Map<string, Namespace>();

  constructor(connection: Connection, name: string) {
    this.connection = connection;
    this.db = connection.client.db(checkDatabaseName(name));
  }

  namespace(name: string): Namespace {
    let namespace = this.#namespaces.get(name);
    if (namespace === undefined) {
      const collection = this.db.collection(checkCollectionName(name), REPLY_OPTIONS);
      const key = `${this.connection.deploymentKey}/${collection.namespace}`;
      if (this.#namespaces.size >= MAX_CACHED) this.#namespaces.clear();
      this.#namespaces.set(name, (namespace = { collection, key, readiness: new WeakMap() }));
    }
    return namespace;
  }
}

const deploymentKeys = new Map<string, number>();

/** A client, and all that runs on it through one `Database`. */
export class Connection implements TransactionConnection {
  readonly client: MongoClient;
  readonly deployment: Deployment;
  readonly deploymentKey: number;
  readonly defaults: TransactionDefaults | undefined;
  /** Whether a model's collection and indexes are created at its first use. */
  readonly syncs: boolean;
  readonly strictUpdates: boolean;
  readonly findsByCommand: boolean;
  readonly sessionSource: SessionSource;
  readonly running = new Set<TransactionRunner>();
  readonly resources = new Set<() => Promise<void>>();
  /** Background workers. `close()` stops them first, while they can still finish what they are doing. */
  readonly workers = new Set<() => Promise<void>>();
  /** Work of several commands outside transactions, such as uploads. `close()` cancels it only after its grace period. */
  readonly tasks = new Set<Task>();
  readonly home: DatabaseRef;
  /** Whether the test kit made it. */
  isForTest = false;
  strictMode = false;
  status: 'open' | 'closing' | 'closed' = 'open';
  onError: ConnectionSetup['onError'];
  readonly #databaseRefs = new Map<string, DatabaseRef>();
  #commands = 0;
  #onQuiet: (() => void) | undefined;

  constructor({ client, deployment, database, defaults, onError, syncs, strictUpdates = false }: ConnectionSetup) {
    this.client = client;
    this.deployment = deployment;
    const identity = deployment.hosts.length > 0 ? deployment.hosts.toSorted().join() : client.options.hosts.join();
    if (!deploymentKeys.has(identity)) deploymentKeys.set(identity, deploymentKeys.size);
    this.deploymentKey = deploymentKeys.get(identity) as number;
    this.defaults = defaults;
    this.syncs = syncs;
    this.strictUpdates = strictUpdates;
    this.findsByCommand = mayFindByCommand(client, deployment);
    this.sessionSource = new SessionSource(client);
    this.onError = onError;
    this.home = new DatabaseRef(this, database);
  }

  databaseRef(database: string | undefined): DatabaseRef {
    if (database === undefined || database === this.home.db.databaseName) return this.home;
    let databaseRef = this.#databaseRefs.get(database);
    if (databaseRef === undefined) {
      if (this.#databaseRefs.size >= MAX_CACHED) this.#databaseRefs.clear();
      this.#databaseRefs.set(database, (databaseRef = new DatabaseRef(this, database)));
    }
    return databaseRef;
  }

  assertAccepting(nested: boolean): void {
    if (this.status === 'open' || (this.status === 'closing' && nested)) return;
    throw closedConnection();
  }

  report(error: unknown): void {
    const warn = (unhandled: unknown): void => {
      const detail = unhandled instanceof Error ? unhandled.stack : undefined;
      process.emitWarning(messageOf(unhandled), { type: 'TacitWarning', detail });
    };
    try {
      Promise.resolve((this.onError ?? warn)(error)).catch(warn);
    } catch (failure) {
      warn(failure);
    }
  }

  /** Counts the commands outside transactions, which `close()` waits for too. */
  countCommand(change: 1 | -1): void {
    this.#commands += change;
    if (this.#commands === 0) this.#onQuiet?.();
  }

  /** Resolves when no such command is in flight; undefined if none is now. */
  quiet(): Promise<void> | undefined {
    return this.#commands === 0 ? undefined : new Promise((resolve) => (this.#onQuiet = resolve));
  }
}

export function closedConnection(): TacitError {
  return new TacitError(
    'NOT_CONNECTED',
    'The connection has been closed, and unfinished transactions are rolled back. Await all work before close(), or ' +
      'connect again and load instances anew.',
  );
}
