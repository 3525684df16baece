import { setTimeout as delay } from 'node:timers/promises';
import { type TransactionEvent, transactionSpan } from '../../tracing/index.js';
import { Attempt } from '../attempt/attempt.js';
import { ABORT_GRACE_MS, AttemptFinalizer, type Owner } from '../commit/finalizer.js';
import { gaveWay, timedOut, warn } from '../errors.js';
import type { TransactionConnection, Running } from '../connection.js';
import { Interruption } from './interruption.js';
import { type SessionLease, type SessionSource, markAbandoned } from '../session/lease.js';
import type { Settings } from '../options.js';
import { Turns } from './turns.js';

export interface RunnerSetup {
  readonly connection: TransactionConnection;
  readonly sessionSource: SessionSource;
  readonly settings: Settings;
  /** Whether it starts under an open transaction, which may hold the very turns that it would wait for. */
  readonly nested: boolean;
  /** Where `beginTransaction` was called; undefined for the callback form. */
  readonly site: Error | undefined;
}

/** What a higher layer remembers of earlier attempts, and may refuse a commit over. */
export interface CommitCheck {
  beforeCommit(attempt: Attempt): void;
}

const LONGEST_TIMER_MS = 2 ** 31 - 1;
let transactionsBegun = 0;

/** A transaction over all its attempts: its session, its clock, its turns and its final outcome. */
export class TransactionRunner implements Owner, Running {
  readonly id = ++transactionsBegun;
  readonly connection: TransactionConnection;
  readonly sessionSource: SessionSource;
  readonly settings: Settings;
  readonly isManual: boolean;
  readonly canRetry: boolean;
  readonly takesTurns: boolean;
  readonly interruption = new Interruption();
  readonly turns = new Turns();
  readonly commitChecks = new Map<unknown, CommitCheck>();
  /** How many attempts in a row have been rolled back only to compare them with the next. */
  verificationAttempts = 0;
  /** What the callback form is about to throw, for tracing. */
  error: unknown;
  #timeout: unknown;
  readonly #timer: NodeJS.Timeout;
  readonly #event: TransactionEvent | undefined;
  readonly #stopListening: (() => void) | undefined;
  #lease: SessionLease | undefined;
  #current: { readonly attempt: Attempt; readonly finalizer: AttemptFinalizer } | undefined;
  #mayBeOpenOnServer = false;
  #concluded = false;
  #finished: Promise<void> | undefined;
  #onFinished: (() => void) | undefined;

  constructor({ connection, sessionSource, settings, nested, site }: RunnerSetup) {
    this.connection = connection;
    this.sessionSource = sessionSource;
    this.settings = settings;
    this.isManual = site !== undefined;
    this.canRetry = !this.isManual && settings.retries > 0;
    this.takesTurns = this.canRetry && !nested;
    this.#timer = setTimeout(() => this.#onTimeout(site), Math.min(settings.timeoutMS, LONGEST_TIMER_MS)).unref();
    this.#stopListening = settings.signal && this.obey(settings.signal);
    connection.running.add(this);
    if (transactionSpan.active) {
      this.#event = transactionSpan.start({ transactionId: this.id, form: this.isManual ? 'manual' : 'callback' });
    }
  }

  get isActive(): boolean {
    return this.#concluded || this.#current?.attempt.outcome.value !== 'unknown';
  }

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
  begin(): { readonly attempt: Attempt; readonly finalizer: AttemptFinalizer } {
    this.interruption.throwIfRaised();
    const { session } = (this.#lease ??= this.sessionSource.lease());
    const { readConcern, writeConcern, readPreference, maxCommitTimeMS } = this.settings;
    session.startTransaction({ readConcern, writeConcern, readPreference, maxCommitTimeMS });
    this.#noteLeftovers();
    this.#current?.attempt.undoLog.close(undefined);
    const attempt = new Attempt((this.#current?.attempt.number ?? 0) + 1, session);
    return (this.#current = { attempt, finalizer: new AttemptFinalizer(this, attempt) });
  }

  /** Takes the turns for documents about to be written. Throws, and dooms the attempt, if it must give way. */
  claim(attempt: Attempt, collection: string | undefined, documents: readonly string[]): void {
    for (const document of documents) {
      if (attempt.writeSet.holds(document) || this.turns.claim(document) || !this.takesTurns) continue;
      const error = gaveWay();
      attempt.doom(error, { reason: 'turn', error, documents, likely: attempt.writeSet.likelyWrites(collection) });
      throw error;
    }
  }

  beforeCommit(attempt: Attempt): void {
    for (const watcher of this.commitChecks.values()) watcher.beforeCommit(attempt);
  }

  /** A commit that the program asked for. */
  async commit(attempt: Attempt, finalizer: AttemptFinalizer): Promise<void> {
    const lease = this.#lease as SessionLease;
    if (attempt.outcome.value === 'committed') {
      if (!this.sessionSource.reclaim(lease)) return;
      await finalizer.resend();
      this.sessionSource.linger(lease);
      return;
    }
    if (attempt.outcome.value === 'unknown' && this.#concluded) throw finalizer.failure?.error;
    try {
      await finalizer.commit();
    } catch (error) {
      // An unknown result keeps the session for another commit. The callback form may yet rerun.
      if (attempt.outcome.value === 'unknown') this.turns.close();
      else if (this.isManual) await this.conclude();
      throw error;
    }
    await this.conclude(true);
  }

  /** A rollback that the program asked for is done. The callback form may yet rerun, if it throws a transient error. */
  async afterRollback(attempt: Attempt): Promise<void> {
    if (this.isManual) return await this.conclude();
    if (this.#concluded || attempt !== this.#current?.attempt) return;
    this.turns.release();
    // The callback's later calls belong on the ambient session itself. A rerun borrows it again.
    if (this.sessionSource === this.connection.sessionSource) return;
    this.#noteLeftovers();
    this.#giveSessionBack(false);
    this.#lease = undefined;
  }

  async interrupt(error: unknown): Promise<void> {
    if (this.#concluded || !this.interruption.raise(error)) return;
    const current = this.#current;
    await current?.finalizer.abort(error);
    if (this.isManual && current?.attempt.outcome.value !== 'committed') await this.conclude();
  }

  /** Makes the last attempt's outcome the final one: frees what the transaction holds, then runs its callbacks. */
  async conclude(mayBeResent = false): Promise<void> {
    if (this.#concluded) return;
    this.#concluded = true;
    clearTimeout(this.#timer);
    this.#stopListening?.();
    this.turns.close();
    this.commitChecks.clear();
    this.#noteLeftovers();
    this.#giveSessionBack(mayBeResent);
    if (this.#mayBeOpenOnServer)
      await Promise.race([this.#lease?.released, delay(ABORT_GRACE_MS, undefined, { ref: false })]);
    const attempt = this.#current?.attempt;
    const outcome = attempt?.outcome.value ?? 'aborted';
    if (this.#event !== undefined) {
      const error = this.error ?? this.#current?.finalizer.failure?.error ?? this.interruption.reason?.error;
      transactionSpan.end(this.#event, { outcome, attempts: attempt?.number ?? 0, error });
    }
    for (const callback of attempt?.undoLog.close(outcome === 'unknown' ? undefined : outcome) ?? []) {
      try {
        await callback();
      } catch (error) {
        this.connection.report(error);
      }
    }
    this.connection.running.delete(this);
    this.#onFinished?.();
  }

  /** An attempt that reaches the server ends whatever an earlier one left there. */
  #noteLeftovers(): void {
    if (this.#current?.attempt.hasReachedServer) this.#mayBeOpenOnServer = this.#current.finalizer.mayBeOpenOnServer;
  }

  #giveSessionBack(mayBeResent: boolean): void {
    const lease = this.#lease;
    if (lease === undefined) return;
    if (this.#mayBeOpenOnServer) markAbandoned(lease.session);
    const cleanUp = this.#current?.finalizer.cleanUp;
    if (mayBeResent) this.sessionSource.linger(lease);
    else if (cleanUp !== undefined && this.interruption.reason !== undefined) void cleanUp.then(() => lease.release());
    else lease.release();
  }

  #onTimeout(site: Error | undefined): void {
    const { timeoutMS } = this.settings;
    if (site !== undefined && this.#current?.attempt.isClosed === false) {
      const message = `A transaction was still open after ${timeoutMS} ms, and is rolled back. End it on every path.`;
      warn(message, 'TRANSACTION_TIMEOUT', site);
    }
    this.#timeout = timedOut(timeoutMS);
    void this.interrupt(this.#timeout);
  }
}
