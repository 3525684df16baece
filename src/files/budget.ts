import type { Document } from 'mongodb';
import { isServerError, TacitError } from '../errors/index.js';
import type { Connection } from '../gateway/index.js';
import { type Attempt, type TransactionScope, type TransactionRunner, WRITE_CONFLICT } from '../transaction/index.js';

const MIB = 2 ** 20;
/** Uncommitted data must stay in WiredTiger's cache, which rolls a transaction back long before it is full. */
const CACHE_SHARE = 1 / 12;
/** Fits the smallest cache that MongoDB allows, so there is no need to ask. */
const ALWAYS_FITS = 256 * MIB * CACHE_SHARE;
/** TransactionTooLarge and TransactionTooLargeForCache. */
const TOO_LARGE: readonly unknown[] = [257, 388];

const limits = new WeakMap<Connection, Promise<number>>();
const spent = new WeakMap<Attempt, number>();
const rolledBack = new WeakSet<TransactionRunner>();

/** Infinite where the cache's size is unknown: through mongos, or without the right to run serverStatus. */
async function askLimit(connection: Connection): Promise<number> {
  try {
    const status = await connection.client.db('admin').command({ serverStatus: 1, metrics: 0, locks: 0, repl: 0 });
    const cache = (status.wiredTiger as { cache?: Document } | undefined)?.cache;
    return Number(cache?.['maximum bytes configured']) * CACHE_SHARE || Infinity;
  } catch (error) {
    if (!isServerError(error)) limits.delete(connection);
    return Infinity;
  }
}

function size(bytes: number): string {
  return bytes < MIB ? `${bytes} bytes` : `${Math.round((bytes / MIB) * 10) / 10} MiB`;
}

function tooLarge(why: string): TacitError {
  return new TacitError(
    'TRANSACTION_TOO_LARGE',
    `The files are too large for one transaction: ${why}. Upload outside it, where size has no limit: first, under a ` +
      'temporary name, then rename() the file in the transaction. Or give the server a larger WiredTiger cache.',
  );
}

/** How many bytes of files an attempt may still write. */
export class Budget {
  readonly #scope: TransactionScope;
  readonly #connection: Connection;
  readonly #chosen: number | undefined;

  constructor(scope: TransactionScope, connection: Connection, chosen: number | undefined) {
    this.#scope = scope;
    this.#connection = connection;
    this.#chosen = chosen;
  }

  get #spent(): number {
    return spent.get(this.#scope.attempt) ?? 0;
  }

  async assertRoomFor(bytes: number): Promise<void> {
    if (this.#chosen === undefined && this.#spent + bytes <= ALWAYS_FITS) return;
    const limit = this.#chosen ?? (await this.#serverLimit());
    if (this.#spent + bytes <= limit) return;
    const origin = this.#chosen === undefined ? "a twelfth of the server's cache" : 'maxTransactionBytes';
    throw tooLarge(`they pass its limit of ${size(limit)} (${origin})`);
  }

  async spend(bytes: number): Promise<void> {
    await this.assertRoomFor(bytes);
    spent.set(this.#scope.attempt, this.#spent + bytes);
  }

  /** Older servers report a full cache as a write conflict. Others may have filled it, so it gets one more try. */
  explain(error: unknown): unknown {
    if (!isServerError(error)) return error;
    const why = `the server gave up at about ${size(this.#spent)} (${error.message})`;
    if (TOO_LARGE.includes(error.code)) return tooLarge(why);
    if (error.code !== WRITE_CONFLICT || this.#spent <= ALWAYS_FITS) return error;
    const { tx } = this.#scope;
    // With the conflict as its cause, the error would count as transient.
    if (!tx.canRetry || rolledBack.has(tx)) return tooLarge(why);
    rolledBack.add(tx);
    return error;
  }

  #serverLimit(): Promise<number> {
    const limit = limits.get(this.#connection) ?? askLimit(this.#connection);
    limits.set(this.#connection, limit);
    return limit;
  }
}
