import type { ClientSession } from 'mongodb';
import { clearTimeout, setTimeout, sleep } from '../../runtime/index.js';
import { type TransactionEvent, transactionSpan } from '../../tracing/index.js';
import { Attempt } from '../attempt/attempt.js';
import { endOnServer } from '../commit/clean-up.js';
import { CLEAN_UP_GRACE_MS } from '../commit/finalizer.js';
import type { TransactionConnection } from '../connection.js';
import type { TransactionKey } from '../entry/transaction-key.js';
import { timedOut, turnIsTaken, warn } from '../errors.js';
import type { Settings } from '../options.js';
import type { SessionLease, SessionSource } from '../session/lease.js';
import { Interruption } from './interruption.js';
import { Turns } from './turns.js';

export interface RunnerSetup {
  readonly connection: TransactionConnection;
  readonly sessionSource: SessionSource;
  readonly settings: Settings;
  /** Whether the transaction starts under an open transaction, which may hold the very turns that it would wait for. */
  readonly hasParent: boolean;
  /** Where `beginTransaction` was called; undefined for the callback form. */
  readonly site: Error | undefined;
  readonly key: TransactionKey | undefined;
}

/** What a higher layer remembers of earlier attempts, and may refuse a commit over. */
export interface CommitCheck {
  /** Throws if the attempt, with all its calls done, must not commit. */
  beforeCommit(attempt: Attempt): void;
  /** Is called when an attempt has been rolled back and the next attempt is about to begin. */
  beforeRetry?(): void;
  /** Is called when the transaction has its final outcome. */
  dispose?(): void;
}

const LONGEST_TIMER_MS = 2 ** 31 - 1;
let transactionsBegun = 0;

/** A transaction over all its attempts: its session, its clock, its turns and its final outcome. */
export class TransactionRunner {
  readonly id = ++transactionsBegun;
  readonly connection: TransactionConnection;
  readonly sessionSource: SessionSource;
  readonly settings: Settings;
  readonly key: TransactionKey | undefined;
  readonly isManual: boolean;
  readonly canRetry: boolean;
  readonly takesTurns: boolean;
  readonly interruption = new Interruption();
  readonly turns = new Turns();
  /** What the callback form is about to throw, for tracing. */
  error: unknown;
  readonly #commitChecks: CommitCheck[] = [];
  readonly #timer: NodeJS.Timeout;
  readonly #event: TransactionEvent | undefined;
  readonly #stopListening: (() => void) | undefined;
  #timeout: unknown;
  #lease: SessionLease | undefined;
  #attempt: Attempt | undefined;
  #hasEarlierLeftovers = false;
  #isConcluded = false;
  #finished: Promise<void> | undefined;
  #onFinished: (() => void) | undefined;

  constructor({ connection, sessionSource, settings, hasParent, site, key }: RunnerSetup) {
    this.connection = connection;
    this.sessionSource = sessionSource;
    this.settings = settings;
    this.key = key;
    this.isManual = site !== undefined;
    this.canRetry = !this.isManual && settings.retries > 0;
    this.takesTurns = this.canRetry && !hasParent;
    this.#timer = setTimeout(() => this.#onTimeout(site), Math.min(settings.timeoutMS, LONGEST_TIMER_MS)).unref();
    this.#stopListening = settings.signal && this.obey(settings.signal);
    connection.running.add(this);
    if (transactionSpan.active) {
      this.#event = transactionSpan.start({ transactionId: this.id, form: this.isManual ? 'manual' : 'callback' });
    }
  }

  /** False while the transaction only waits for the program to repeat an unknown commit. */
  get isActive(): boolean {
    return this.#isConcluded || this.#attempt?.outcome.value !== 'unknown';
  }

  /** Resolves when the transaction has ended and its callbacks have run. */
  get finished(): Promise<void> {
    if (!this.connection.running.has(this)) return Promise.resolve();
    return (this.#finished ??= new Promise((resolve) => (this.#onFinished = resolve)));
  }

  isTimeout(error: unknown): boolean {
    return error !== undefined && error === this.#timeout;
  }

  /** Lets `signal` interrupt the transaction, until the function returned is called. */
  obey(signal: AbortSignal): () => void {
    const listener = (): void => void this.interrupt(signal.reason);
    signal.addEventListener('abort', listener, { once: true });
    return () => signal.removeEventListener('abort', listener);
  }

  /** All attempts share one session: a higher transaction number also ends whatever the server kept of the last. */
  beginAttempt(isVerification = false): Attempt {
    this.interruption.throwIfRaised();
    const { session } = (this.#lease ??= this.sessionSource.lease());
    this.startOnServer(session);
    const failed = this.#attempt;
    if (failed !== undefined) {
      this.#hasEarlierLeftovers = this.#hasLeftovers(failed);
      failed.undoLog.close(undefined);
      for (const check of this.#commitChecks) check.beforeRetry?.();
    }
    return (this.#attempt = new Attempt(this, (failed?.number ?? 0) + 1, session, isVerification));
  }

  startOnServer(session: ClientSession): void {
    const { readConcern, writeConcern, readPreference, maxCommitTimeMS } = this.settings;
    session.startTransaction({ readConcern, writeConcern, readPreference, maxCommitTimeMS });
  }

  /** Takes the turns for the documents that are about to be written. Throws, and dooms the attempt, if a turn is taken. */
  claimTurns(attempt: Attempt, collection: string | undefined, documents: readonly string[]): void {
    for (const document of documents) {
      if (attempt.writeSet.holds(document) || this.turns.claim(document) || !this.takesTurns) continue;
      const error = turnIsTaken();
      attempt.doom(error, { reason: 'turn', error, documents, likely: attempt.writeSet.likelyWrites(collection) });
      throw error;
    }
  }

  addCommitCheck(check: CommitCheck): void {
    this.#commitChecks.push(check);
  }

  runCommitChecks(attempt: Attempt): void {
    for (const check of this.#commitChecks) check.beforeCommit(attempt);
  }

  dropCommitChecks(): void {
    for (const check of this.#commitChecks.splice(0)) check.dispose?.();
  }

  /** Gives up a session whose transaction has ended, but which a commit or a kill may still be on its way to. */
  discardSession(): void {
    this.#lease?.release(false);
    this.#lease = undefined;
  }

  /** A commit that the program asked for. */
  async commit({ outcome, finalizer }: Attempt): Promise<void> {
    const lease = this.#lease as SessionLease;
    if (outcome.value === 'committed') {
      if (!this.sessionSource.reclaim(lease)) return;
      await finalizer.repeatCommit();
      this.sessionSource.linger(lease);
      return;
    }
    if (outcome.value === 'unknown' && this.#isConcluded) throw finalizer.failure?.error;
    try {
      await finalizer.commit();
    } catch (error) {
      // An unknown result keeps the session for another commit. The callback form may yet retry.
      if (outcome.value === 'unknown' && this.interruption.reason === undefined) this.turns.close();
      else if (this.isManual) await this.conclude();
      throw error;
    }
    await this.conclude(true);
  }

  /** Follows a rollback that the program asked for. The callback form may yet retry, after a transient error. */
  async afterRollback(attempt: Attempt): Promise<void> {
    if (this.isManual) return await this.conclude();
    if (this.#isConcluded || attempt !== this.#attempt) return;
    this.turns.release();
    // The callback's later calls belong on the ambient session itself. A retry borrows the session again.
    if (this.sessionSource === this.connection.sessionSource || attempt.outcome.value !== 'aborted') return;
    const releasing = this.#releaseSession();
    this.#lease = undefined;
    await releasing;
  }

  async interrupt(error: unknown): Promise<void> {
    if (this.#isConcluded || !this.interruption.raise(error)) return;
    const attempt = this.#attempt;
    await attempt?.finalizer.abort(error);
    if (this.isManual && attempt?.outcome.value !== 'committed') await this.conclude();
  }

  /**
   * Makes the last attempt's outcome the final outcome: frees what the transaction holds, then runs its callbacks. With
   * `mayCommitAgain`, the session is kept at hand in case the program calls `commit()` a second time.
   */
  async conclude(mayCommitAgain = false): Promise<void> {
    if (this.#isConcluded) return;
    this.#isConcluded = true;
    clearTimeout(this.#timer);
    this.#stopListening?.();
    this.turns.close();
    this.dropCommitChecks();
    const releasing = this.#releaseSession(mayCommitAgain);
    if (releasing !== undefined) await releasing;
    const attempt = this.#attempt;
    const outcome = attempt?.outcome.value ?? 'aborted';
    if (this.#event !== undefined) {
      const error = this.error ?? attempt?.finalizer.failure?.error ?? this.interruption.reason?.error;
      transactionSpan.end(this.#event, { outcome, attempts: attempt?.number ?? 0, error });
    }
    for (const callback of attempt?.undoLog.close(outcome) ?? []) {
      try {
        await callback();
      } catch (error) {
        this.connection.report(error);
      }
    }
    this.connection.running.delete(this);
    this.#onFinished?.();
  }

  /** Whether the server may still hold locks. An attempt that reaches the server ends all earlier attempts there. */
  #hasLeftovers({ traffic, finalizer }: Attempt): boolean {
    return traffic.hasReachedServer ? finalizer.mayBeOpenOnServer : this.#hasEarlierLeftovers;
  }

  /** Keeps the session until neither the driver nor the server has a transaction on it. Waits for that only briefly. */
  #releaseSession(mayCommitAgain = false): Promise<void> | undefined {
    const lease = this.#lease;
    const attempt = this.#attempt;
    if (lease === undefined) return undefined;
    const quiet = attempt?.finalizer.whenQuiet();
    if (attempt === undefined || (quiet === undefined && !this.#hasLeftovers(attempt))) {
      return void (mayCommitAgain ? this.sessionSource.linger(lease) : lease.release());
    }
    const cleanUp = async (): Promise<void> => {
      await quiet;
      lease.release(!this.#hasLeftovers(attempt) || (await endOnServer(this.connection.client, lease.session)));
    };
    const cleaning = Promise.race([cleanUp(), sleep(CLEAN_UP_GRACE_MS, { ref: false })]);
    // `close()` must not close the client under the clean-up.
    const { resources } = this.connection;
    const wait = (): Promise<void> => cleaning;
    resources.add(wait);
    void cleaning.then(() => resources.delete(wait));
    return attempt.finalizer.isWorthWaitingFor ? cleaning : undefined;
  }

  #onTimeout(site: Error | undefined): void {
    const { timeoutMS } = this.settings;
    if (site !== undefined && this.#attempt?.isClosed === false) {
      const message = `A transaction was still open after ${timeoutMS} ms, and is rolled back. End it on every path.`;
      warn(message, 'TRANSACTION_TIMEOUT', site);
    }
    this.#timeout = timedOut(timeoutMS);
    void this.interrupt(this.#timeout);
  }
}
