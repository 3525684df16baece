import { clearTimeout, nextTurn, setTimeout } from '../../runtime/index.js';
import { type AttemptEvent, attemptSpan, commandSpan } from '../../tracing/index.js';
import type { Attempt } from '../attempt/attempt.js';
import type { AttemptState, Outcome } from '../attempt/state.js';
import { commitAfterRollback, commitUnknown } from '../errors.js';
import type { TransactionRunner } from '../retry/runner.js';
import { killIfSlow } from './clean-up.js';
import { CommitSender } from './commit.js';
import { abortThroughDriver, commitThroughDriver, freePinnedConnection } from './driver-internals.js';

/** How long a caller waits for clean-up on the server that cannot change the outcome. */
export const CLEAN_UP_GRACE_MS = 250;
/** An abort cannot overtake a command in flight, so a rollback kills a command that is still running after this long. */
const COMMAND_PATIENCE_MS = 100;
const ABORT_PATIENCE_MS = 1_000;

/** Takes one attempt to its outcome, however many commits and rollbacks are asked for, and in whatever order. */
export class AttemptFinalizer {
  readonly #tx: TransactionRunner;
  readonly #attempt: Attempt;
  readonly #state: AttemptState;
  #event: AttemptEvent | undefined;
  #sender: CommitSender | undefined;
  #committing: Promise<void> | undefined;
  #failure: { readonly error: unknown } | undefined;
  #interruptedBy: unknown;
  /** The abort, for as long as the abort uses the session. */
  #aborting: Promise<void> | undefined;
  #hasAbortFailed = false;

  constructor(tx: TransactionRunner, attempt: Attempt, state: AttemptState) {
    this.#tx = tx;
    this.#attempt = attempt;
    this.#state = state;
    if (attemptSpan.active) this.#event = attemptSpan.start({ transactionId: tx.id, attempt: attempt.number });
  }

  /** The commit that the program has asked for, until that commit returns. */
  get committing(): Promise<void> | undefined {
    return this.#committing;
  }

  /** What the last commit threw. */
  get failure(): { readonly error: unknown } | undefined {
    return this.#failure;
  }

  /** The error of the timeout, signal or `close()` that rolled the attempt back. */
  get interruptedBy(): unknown {
    return this.#interruptedBy;
  }

  /** Whether the server may still hold the ended attempt's locks. Ask when the session is quiet. */
  get mayBeOpenOnServer(): boolean {
    if (this.#sender !== undefined) return !this.#sender.hasEndedOnServer;
    const { hasLostCommand, hasServerError } = this.#attempt.traffic;
    return hasLostCommand || (this.#hasAbortFailed && !hasServerError);
  }

  /** A timeout or a signal rejects at once if the clean-up must first stop a command in flight. */
  get isWorthWaitingFor(): boolean {
    return this.#tx.interruption.reason === undefined || this.#attempt.queue.idle === undefined;
  }

  /** Resolves when the driver has stopped using the ended attempt's session; undefined if the driver has stopped. */
  whenQuiet(): Promise<unknown> | undefined {
    const abandoned = this.#sender?.inFlight;
    return abandoned === undefined ? this.#aborting : this.#killIfSlow(abandoned, 0);
  }

  /** Commits an attempt that is open, or whose last commit had an unknown result. */
  async commit(): Promise<void> {
    if (this.#state.phase === 'aborted' && this.#committing === undefined) this.#assertUndecided();
    await (this.#committing ??= this.#commit().finally(() => (this.#committing = undefined)));
  }

  /** Sends a commit that is known to have succeeded once more. The attempt stays committed whatever the answer. */
  async repeatCommit(): Promise<void> {
    await this.#sendCommit().catch(() => undefined);
  }

  /** Rolls back. If a commit is in flight, waits for that commit's outcome instead. Never rejects. */
  async abort(cause?: unknown): Promise<void> {
    const { interruption, connection } = this.#tx;
    if (this.#state.isCommitInFlight) return await this.#committing?.catch(() => undefined);
    if (this.#state.isUndecided) {
      if (cause === interruption.reason?.error) this.#interruptedBy = cause;
      this.#recordOutcome('aborted', cause);
      this.#attempt.stopDraining();
      this.#aborting = this.#sendAbort()
        // A client that closes ends its sessions under the abort.
        .catch((error: unknown) => this.#attempt.session.hasEnded || connection.report(error))
        .then(() => (this.#aborting = undefined));
    }
    if (this.#aborting === undefined || !this.isWorthWaitingFor) return;
    await interruption.race(this.#aborting, CLEAN_UP_GRACE_MS).catch(() => undefined);
  }

  async #commit(): Promise<void> {
    try {
      if (this.#state.phase === 'unknown') this.#state.moveTo('recommitting');
      else await this.#prepare();
      const sending = (this.#sender ??= new CommitSender(this.#tx, this.#attempt.session, () =>
        this.#sendCommit(),
      )).commit();
      this.#tx.turns.releaseDuring(sending);
      const failure = await sending;
      this.#failure = undefined;
      this.#recordOutcome(failure?.outcome ?? 'committed', failure?.error);
      if (failure !== undefined)
        throw failure.outcome === 'aborted' ? failure.error : commitUnknown(failure.error, this.#tx.key !== undefined);
    } catch (error) {
      this.#failure = { error };
      await this.abort(error);
      throw error;
    }
  }

  /** Takes the attempt from `open` to `committing`, or throws. */
  async #prepare(): Promise<void> {
    const attempt = this.#attempt;
    const draining = attempt.drain();
    // Code that awaited the last call gets to make its next call, which then dooms the attempt.
    if (draining !== undefined) await draining.then(nextTurn);
    this.#assertUndecided();
    attempt.assertCommittable();
    this.#tx.runCommitChecks(attempt);
    this.#state.moveTo('closing');
    const quiet = attempt.quiesce();
    if (quiet !== undefined) await quiet;
    this.#assertUndecided();
    attempt.assertNotDoomed();
    this.#state.moveTo('committing');
  }

  #assertUndecided(): void {
    this.#tx.interruption.throwIfRaised();
    if (this.#state.phase === 'aborted') throw this.#failure ? this.#failure.error : commitAfterRollback();
  }

  #sendCommit(): Promise<void> {
    const { session } = this.#attempt;
    const sending = this.#traced('commitTransaction', () => commitThroughDriver(session));
    return session.loadBalanced ? sending.finally(() => freePinnedConnection(session)) : sending;
  }

  async #sendAbort(): Promise<void> {
    const { session, retry } = this.#attempt;
    const quiet = this.#attempt.quiesce();
    if (quiet !== undefined) await this.#stopCommands(quiet);
    if (!session.inTransaction()) return;
    // Others are queueing behind an attempt that waits for its turn, and an abort has nothing to make durable.
    const concern = retry?.reason === 'turn' ? { w: 1 } : undefined;
    const aborting = this.#traced('abortTransaction', () => abortThroughDriver(session, concern));
    this.#hasAbortFailed = !(await this.#killIfSlow(aborting, ABORT_PATIENCE_MS));
    freePinnedConnection(session);
  }

  /** On a silent connection not even the kill brings an answer, and the manual form's caller is awaiting that call. */
  async #stopCommands(quiet: Promise<void>): Promise<void> {
    const attempt = this.#attempt;
    const timer = setTimeout(() => attempt.queue.refuseAll(attempt.closedError()), CLEAN_UP_GRACE_MS);
    await this.#killIfSlow(quiet, COMMAND_PATIENCE_MS).finally(() => clearTimeout(timer));
  }

  #killIfSlow<Result>(work: Promise<Result>, patienceMS: number): Promise<Result> {
    return killIfSlow(this.#tx.connection.client, this.#attempt.session, work, patienceMS);
  }

  #traced<Result>(operation: string, send: () => Promise<Result>): Promise<Result> {
    const { number, traffic } = this.#attempt;
    if (!commandSpan.active || !traffic.hasReachedServer) return send();
    const { id, connection } = this.#tx;
    const facts = { operation, database: 'admin', collection: undefined, address: connection.deployment.primary };
    return commandSpan.around({ ...facts, batchSize: 1, transactionId: id, attempt: number }, send);
  }

  #recordOutcome(outcome: Outcome | 'unknown', error: unknown): void {
    const { writeSet, commandLog, undoLog } = this.#attempt;
    this.#state.moveTo(outcome);
    writeSet.clear();
    commandLog.clear();
    undoLog.end();
    if (outcome === 'aborted') undoLog.rollBack((failure) => this.#tx.connection.report(failure));
    if (this.#event !== undefined) attemptSpan.end(this.#event, { outcome, error });
    this.#event = undefined;
  }
}
