import type { ClientSession } from 'mongodb';
import { TacitError } from '../../errors/index.js';
import type { RetryEvent } from '../../tracing/index.js';
import { AttemptFinalizer } from '../commit/finalizer.js';
import { closed, doomed, refusedDuringCommit } from '../errors.js';
import type { TransactionRunner } from '../retry/runner.js';
import { CommandLog } from '../savepoint/command-log.js';
import { scopeRolledBack } from '../savepoint/errors.js';
import type { Savepoint } from '../savepoint/savepoint.js';
import { CallNode, holdsCommit } from './call-node.js';
import { CommandQueue } from './command-queue.js';
import { type SelfConflict, SeparateWrites } from './separate-writes.js';
import { type AttemptOutcome, AttemptState } from './state.js';
import { Traffic } from './traffic.js';
import { UndoLog } from './undo-log.js';
import { WriteSet } from './write-set.js';

/** Why the callback is to be retried. */
export interface RetryRequest {
  readonly reason: RetryEvent['reason'];
  readonly error: unknown;
  /** The keys of the documents that a write conflict was lost on. */
  readonly documents?: readonly string[];
  /** The keys of further documents that are worth queueing for together with those. */
  readonly likely?: readonly string[];
  /** Whether the conflict was in a collection that a suspended parent has written. */
  readonly suspectsParent?: boolean;
  /** Work for between the rollback and the next attempt. */
  readonly prepare?: () => Promise<void>;
}

/** The first error that kept an attempt from committing. */
interface Doom {
  readonly error: unknown;
  readonly retry: RetryRequest | undefined;
  /** How many calls the attempt had admitted by then. */
  readonly progress: number;
  readonly selfConflict: SelfConflict | undefined;
}

let attemptsBegun = 0;

/** Counts the process's attempts, and so tells what came before an attempt from what came during it. */
export function attemptClock(): number {
  return attemptsBegun;
}

/** One try at a transaction: which calls the try admits, and whether it may still commit. */
export class Attempt {
  readonly number: number;
  readonly session: ClientSession;
  /** Whether the last attempt was rolled back only so that this attempt can be compared with it. */
  readonly isVerification: boolean;
  readonly startedAt = ++attemptsBegun;
  readonly undoLog = new UndoLog();
  readonly writeSet = new WriteSet();
  readonly traffic = new Traffic();
  readonly queue = new CommandQueue(() => this.refusal());
  /** What closes the open cursors and uploads. They must close first, or they would send outside the transaction. */
  readonly closers = new Set<() => Promise<void>>();
  readonly commandLog = new CommandLog();
  /** Those of the nested scopes that are open. */
  readonly savepoints = new Set<Savepoint>();
  readonly finalizer: AttemptFinalizer;
  readonly #state = new AttemptState();
  /** Scopes that joined with `beginTransaction` and have not ended, each with a step for its end. */
  readonly #openScopes = new Map<CallNode, (() => void) | undefined>();
  #doom: Doom | undefined;
  #separateWrites: SeparateWrites | undefined;
  #callsAdmitted = 0;
  #callsRunning = 0;
  #onDrained: (() => void) | undefined;
  #onLastCall: (() => void) | undefined;

  constructor(tx: TransactionRunner, number: number, session: ClientSession, isVerification: boolean) {
    this.number = number;
    this.session = session;
    this.isVerification = isVerification;
    this.finalizer = new AttemptFinalizer(tx, this, this.#state);
  }

  get outcome(): AttemptOutcome {
    return this.#state;
  }

  get isClosed(): boolean {
    return this.#state.isClosed;
  }

  /** Set if what doomed the attempt is worth another attempt. */
  get retry(): RetryRequest | undefined {
    return this.#doom?.retry;
  }

  get doomedBy(): { readonly error: unknown } | undefined {
    return this.#doom;
  }

  get callsRunning(): number {
    return this.#callsRunning;
  }

  /** How far the callback had got when the attempt was doomed, in calls. */
  get progress(): number {
    return this.#doom?.progress ?? this.#callsAdmitted;
  }

  /** Set if the attempt was doomed by a write conflict that its own separate work may have caused. */
  get selfConflict(): SelfConflict | undefined {
    return this.#doom?.selfConflict;
  }

  /** A write that is made before the attempt's first command is part of what the attempt sees, and cannot conflict. */
  noteSeparateWrite(collection: string, documents: readonly string[] | undefined): void {
    if (this.traffic.hasQueued) (this.#separateWrites ??= new SeparateWrites()).add(collection, documents);
  }

  closedError(): TacitError {
    return closed(this.finalizer.interruptedBy);
  }

  /** Why no further command may be sent, if none may. */
  refusal(): TacitError | undefined {
    return this.isClosed ? this.closedError() : this.#doomError();
  }

  /**
   * While commit is waiting, only the calls that commit waits for may make further calls. Any other call shows that
   * the program is not done, so refusing the call dooms the attempt for as long as no commit has been sent.
   */
  assertOpen(caller: CallNode | undefined): void {
    if (caller?.isRolledBack) throw scopeRolledBack();
    this.noteActivity(caller);
    const { phase, isUndecided } = this.#state;
    if (phase === 'open' || (phase === 'draining' && holdsCommit(caller))) return;
    if (!isUndecided) throw this.closedError();
    const error = refusedDuringCommit();
    this.doom(error);
    throw error;
  }

  /** A nested scope can be rolled back by itself only if nothing outside the scope has happened since it began. */
  noteActivity(callNode: CallNode | undefined): void {
    for (const savepoint of this.savepoints) savepoint.noteActivity(callNode);
  }

  assertNotDoomed(): void {
    const error = this.#doomError();
    if (error !== undefined) throw error;
  }

  /** Keeps the attempt from committing. Only the first cause counts. */
  doom(error: unknown, retry?: RetryRequest): void {
    if (!this.#state.isUndecided || this.#doom !== undefined) return;
    const contested = retry?.reason === 'transient' ? retry.documents : undefined;
    const selfConflict = contested && this.#separateWrites?.judge(contested, this.writeSet);
    this.#doom = { error, retry, progress: this.#callsAdmitted, selfConflict };
  }

  /** For a savepoint, which is about to undo what doomed the attempt. */
  liftDoom(): void {
    this.#doom = undefined;
  }

  /** Makes commit wait for work of Tacit's own, which never rejects. */
  async delayCommit(work: Promise<void>): Promise<void> {
    this.#callsRunning++;
    await work;
    this.#countDown();
  }

  /** Runs a call, which commit will wait for. Throws if the attempt admits no call. */
  track<Result>(caller: CallNode | undefined, work: (callNode: CallNode) => Promise<Result>): Promise<Result> {
    this.assertOpen(caller);
    this.assertNotDoomed();
    const callNode = new CallNode(caller, true);
    this.#callsAdmitted++;
    this.#callsRunning++;
    for (const savepoint of this.savepoints) savepoint.countCall(callNode, 1);
    const succeed = (value: Result): Result => {
      this.#finish(callNode);
      return value;
    };
    const fail = async (error: unknown): Promise<never> => {
      this.fail(callNode, error);
      await outlastReturningCallback();
      // Once commit is waiting, the code that could have handled the error has moved on.
      if (this.#state.phase === 'draining') this.doom(error);
      this.#finish(callNode);
      throw error;
    };
    try {
      return work(callNode).then(succeed, fail);
    } catch (error) {
      return fail(error);
    }
  }

  /** A call or a joined scope that fails after it has changed something dooms the attempt. */
  fail(callNode: CallNode, error: unknown): void {
    callNode.failure ??= { error };
    // An open nested scope must not take this doom for its own, and lift it.
    this.noteActivity(callNode);
    if (callNode.changed) this.doom(error);
  }

  /** A write may land after its scope has failed, as when a sibling under `Promise.all` was refused first. */
  noteChange(callNode: CallNode | undefined): void {
    for (let current = callNode; current !== undefined && !current.changed; current = current.parent) {
      current.changed = true;
      if (current.failure !== undefined) this.doom(current.failure.error);
    }
  }

  stopAdmitting(): void {
    if (this.#state.phase === 'open') this.#state.moveTo('draining');
  }

  /** Stops admitting new calls. Gives a promise if some calls are still running. */
  drain(): Promise<void> | undefined {
    this.stopAdmitting();
    if (this.#callsRunning === 0 || this.isClosed) return undefined;
    return new Promise((resolve) => (this.#onDrained = resolve));
  }

  /** For one running call, which must come last: resolves when all the others are done. */
  whenOthersDone(): Promise<void> {
    return this.#callsRunning <= 1 ? Promise.resolve() : new Promise((resolve) => (this.#onLastCall = resolve));
  }

  /** Wakes a commit that is waiting for calls, once a rollback has overtaken the commit. */
  stopDraining(): void {
    this.#onDrained?.();
  }

  openScope(callNode: CallNode, onEnd: (() => void) | undefined): void {
    this.#openScopes.set(callNode, onEnd);
    if (onEnd !== undefined) this.undoLog.onEnd(onEnd);
  }

  endScope(callNode: CallNode): void {
    this.#openScopes.get(callNode)?.();
    this.#openScopes.delete(callNode);
  }

  assertCommittable(): void {
    for (const callNode of this.#openScopes.keys()) {
      if (!callNode.changed || callNode.parent?.isRolledBack) continue;
      const message =
        'A scope that joined with beginTransaction() wrote, but neither committed nor rolled back. End it on every path.';
      this.doom(new TacitError('TRANSACTION_IN_PROGRESS', message));
    }
    this.assertNotDoomed();
  }

  /** Resolves when the closed attempt's session is quiet; undefined if the session is quiet now. */
  quiesce(): Promise<void> | undefined {
    return this.queue.idle === undefined && this.closers.size === 0 ? undefined : this.#runClosers();
  }

  async #runClosers(): Promise<void> {
    await this.queue.idle;
    for (const close of this.closers) await close();
    this.closers.clear();
  }

  #doomError(): TacitError | undefined {
    return this.#doom && doomed(this.#doom.error);
  }

  #countDown(): void {
    if (--this.#callsRunning === 0) this.#onDrained?.();
    else if (this.#callsRunning === 1) this.#onLastCall?.();
  }

  #finish(callNode: CallNode): void {
    callNode.holdsCommit = false;
    for (const savepoint of this.savepoints) savepoint.countCall(callNode, -1);
    this.#countDown();
  }
}

/**
 * Takes two microtasks to await: time for a callback that has just returned to settle its promise, and for `enter` to
 * mark the attempt as draining. The failure of a call that the callback did not await then dooms the attempt.
 */
async function outlastReturningCallback(): Promise<void> {
  await Promise.resolve();
}
