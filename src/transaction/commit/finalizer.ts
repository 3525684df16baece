import { MongoWriteConcernError } from 'mongodb';
import { type AttemptEvent, attemptSpan, commandSpan } from '../../tracing/index.js';
import type { Attempt } from '../attempt/attempt.js';
import { type CommitFailure, sendCommit } from './commit.js';
import { commitAfterRollback, commitUnknown } from '../errors.js';
import type { TransactionConnection } from '../connection.js';
import type { Interruption } from '../retry/interruption.js';
import type { Settings } from '../options.js';
import { sendEnd } from './send-end.js';
import type { Turns } from '../retry/turns.js';

/** What ending an attempt needs of its transaction. */
export interface Owner {
  readonly id: number;
  readonly connection: TransactionConnection;
  readonly settings: Settings;
  readonly interruption: Interruption;
  readonly turns: Turns;
  /** Throws if the attempt, with all its calls done, must not commit. */
  beforeCommit(attempt: Attempt): void;
}

/** How long an interrupted transaction's caller waits for the server to confirm the abort. */
export const ABORT_GRACE_MS = 250;

/** Takes one attempt to its outcome, however many commits and rollbacks are asked for, and in whatever order. */
export class AttemptFinalizer {
  readonly #owner: Owner;
  readonly #attempt: Attempt;
  #event: AttemptEvent | undefined;
  #committing: Promise<void> | undefined;
  #isSending = false;
  #commitFailed = false;
  #doubt: CommitFailure | undefined;
  #failure: { readonly error: unknown } | undefined;
  #aborting: Promise<void> | undefined;
  #cleanUp: Promise<void> | undefined;

  constructor(owner: Owner, attempt: Attempt) {
    this.#owner = owner;
    this.#attempt = attempt;
    if (attemptSpan.active) this.#event = attemptSpan.start({ transactionId: owner.id, attempt: attempt.number });
  }

  /** The commit that is under way. */
  get committing(): Promise<void> | undefined {
    return this.#committing;
  }

  /** What the last commit threw. */
  get failure(): { readonly error: unknown } | undefined {
    return this.#failure;
  }

  /** Resolves when an aborted attempt has stopped using its session. */
  get cleanUp(): Promise<void> | undefined {
    return this.#cleanUp;
  }

  /** Whether the server may have kept the transaction and its locks, since no commit or abort is known to have ended it. */
  get mayBeOpenOnServer(): boolean {
    return this.#commitFailed || this.#attempt.hasLostCommand;
  }

  /** Commits an attempt that is open, or whose last commit had an unknown result. */
  async commit(): Promise<void> {
    if (this.#attempt.outcome.value === 'aborted' && this.#committing === undefined) this.#assertUndecided();
    await (this.#committing ??= this.#commit().finally(() => (this.#committing = undefined)));
  }

  /** Sends a commit that is known to have succeeded once more. Whatever the answer, it stays committed. */
  async resend(): Promise<void> {
    await this.#send('commitTransaction').catch(() => undefined);
  }

  /** Rolls back, unless a commit has been sent: then it waits for that one's outcome. It never rejects. */
  abort(cause?: unknown): Promise<void> {
    if (this.#isSending) return (this.#committing as Promise<void>).catch(() => undefined);
    if (this.#attempt.outcome.value === undefined) {
      this.#attempt.close(cause === this.#owner.interruption.reason?.error ? cause : undefined);
      this.#settle('aborted', cause);
      this.#cleanUp = this.#sendAbort().catch((error: unknown) => this.#owner.connection.report(error));
      this.#aborting = this.#owner.interruption.race(this.#cleanUp, ABORT_GRACE_MS).catch(() => undefined);
    }
    return this.#aborting ?? Promise.resolve();
  }

  async #commit(): Promise<void> {
    const attempt = this.#attempt;
    const { settings, interruption } = this.#owner;
    try {
      if (attempt.outcome.value !== 'unknown') await this.#prepare();
      this.#isSending = true;
      const sending = sendCommit({
        session: attempt.session,
        send: () => this.#send('commitTransaction'),
        repeats: settings.commitRetries,
        interruption,
        doubt: this.#doubt,
      });
      this.#owner.turns.releaseDuring(sending);
      const failure = await sending;
      this.#isSending = false;
      this.#failure = undefined;
      // A write concern error is about replication: the primary has ended the transaction.
      this.#commitFailed = failure !== undefined && !(failure.error instanceof MongoWriteConcernError);
      this.#settle(failure?.outcome ?? 'committed', failure?.error);
      if (failure === undefined) return;
      if (failure.outcome === 'aborted') throw failure.error;
      this.#doubt = failure;
      throw commitUnknown(failure.error);
    } catch (error) {
      this.#failure = { error };
      await this.abort(error);
      throw error;
    }
  }

  async #prepare(): Promise<void> {
    const attempt = this.#attempt;
    const draining = attempt.drain();
    if (draining !== undefined) await draining;
    this.#assertUndecided();
    attempt.assertCommittable();
    this.#owner.beforeCommit(attempt);
    attempt.close();
    const quiet = attempt.quiesce();
    if (quiet !== undefined) await quiet;
    this.#assertUndecided();
    // From here on nothing may abort, not even in the tick before the commit goes out.
    this.#isSending = true;
  }

  #assertUndecided(): void {
    this.#owner.interruption.throwIfRaised();
    if (this.#attempt.outcome.value === 'aborted') throw this.#failure ? this.#failure.error : commitAfterRollback();
  }

  async #sendAbort(): Promise<void> {
    await this.#attempt.quiesce();
    if (this.#attempt.session.inTransaction()) await this.#send('abortTransaction');
  }

  #send(operation: 'commitTransaction' | 'abortTransaction'): Promise<void> {
    const { session, number, hasReachedServer, retry } = this.#attempt;
    // Others are queueing behind an attempt that gives way, and an abort has nothing to make durable.
    const concern = operation === 'abortTransaction' && retry?.reason === 'turn' ? { w: 1 } : undefined;
    if (!commandSpan.active || !hasReachedServer) return sendEnd(session, operation, concern);
    const { id, connection } = this.#owner;
    const facts = { operation, database: 'admin', collection: undefined, address: connection.deployment.primary };
    return commandSpan.around({ ...facts, batchSize: 1, transactionId: id, attempt: number }, () =>
      sendEnd(session, operation, concern),
    );
  }

  #settle(outcome: 'committed' | 'aborted' | 'unknown', error: unknown): void {
    const attempt = this.#attempt;
    attempt.outcome.value = outcome;
    attempt.writeSet.clear();
    attempt.undoLog.end();
    if (outcome === 'aborted') attempt.undoLog.rollBack((failure) => this.#owner.connection.report(failure));
    if (this.#event !== undefined) attemptSpan.end(this.#event, { outcome, error });
    this.#event = undefined;
  }
}
