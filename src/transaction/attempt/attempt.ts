import type { ClientSession } from 'mongodb';
import { TacitError } from '../../errors/index.js';
import type { RetryEvent } from '../../tracing/index.js';
import { closed, doomed } from '../errors.js';
import { WriteSet } from './write-set.js';
import { UndoLog, type Outcome } from './undo-log.js';
import { CommandQueue } from './command-queue.js';
import { holdsCommit, CallNode } from './call-node.js';

/** How an attempt ended. Instances keep this rather than the attempt, which would keep all that it touched alive. */
export interface AttemptOutcome {
  value: Outcome | 'unknown' | undefined;
}

/** Why the callback is to run again. */
export interface RetryRequest {
  readonly reason: RetryEvent['reason'];
  readonly error: unknown;
  /** The keys of the documents that a write conflict was lost on. */
  readonly documents?: readonly string[];
  /** The keys of further documents that are worth queueing for together with those. */
  readonly likely?: readonly string[];
  /** Whether the conflict was in a collection that a suspended parent has written. */
  readonly suspectsParent?: boolean;
  /** Work for between the rollback and the rerun. */
  readonly prepare?: () => Promise<void>;
}

let attemptsBegun = 0;

/** Counts the process's attempts, and so tells what came before one from what came during it. */
export function attemptClock(): number {
  return attemptsBegun;
}

/** One run of a transaction: which calls it admits, and whether it may still commit. */
export class Attempt {
  readonly number: number;
  readonly session: ClientSession;
  readonly startedAt = ++attemptsBegun;
  readonly outcome: AttemptOutcome = { value: undefined };
  readonly undoLog = new UndoLog();
  readonly writeSet = new WriteSet();
  readonly queue = new CommandQueue(() => this.refusal());
  /** Closers of open cursors. They must run before the transaction ends, or they would send outside it. */
  readonly cursors = new Set<() => Promise<void>>();
  /** Scopes that joined with `beginTransaction` and have not ended, each with what is to happen when it does. */
  readonly #openScopes = new Map<CallNode, (() => void) | undefined>();
  hasQueued = false;
  hasRunNative = false;
  hasReachedServer = false;
  /** Whether a command got no answer. If it was the first, the driver takes the transaction to be unstarted. */
  hasLostCommand = false;
  #phase: 'open' | 'draining' | 'closed' = 'open';
  #closedBy: unknown;
  #doom: { readonly error: unknown } | undefined;
  #retry: RetryRequest | undefined;
  #calls = 0;
  #onDrained: (() => void) | undefined;

  constructor(number: number, session: ClientSession) {
    this.number = number;
    this.session = session;
  }

  get isClosed(): boolean {
    return this.#phase === 'closed';
  }

  /** Set if what doomed the attempt is worth another. */
  get retry(): RetryRequest | undefined {
    return this.#retry;
  }

  closedError(): TacitError {
    return closed(this.#closedBy);
  }

  /** Why no further command may be sent, if none may. */
  refusal(): TacitError | undefined {
    return this.isClosed ? this.closedError() : this.#doomError();
  }

  /** While commit is waiting, only the calls that it waits for may make further ones. */
  assertOpen(caller: CallNode | undefined): void {
    if (this.#phase === 'open' || (this.#phase === 'draining' && holdsCommit(caller))) return;
    throw this.closedError();
  }

  assertNotDoomed(): void {
    const error = this.#doomError();
    if (error !== undefined) throw error;
  }

  /** Only the first cause counts. */
  doom(error: unknown, retry?: RetryRequest): void {
    if (this.#doom !== undefined || this.isClosed) return;
    this.#doom = { error };
    this.#retry = retry;
  }

  /** Runs a call, which commit will wait for. Throws if the attempt admits none. */
  track<Result>(caller: CallNode | undefined, work: (callNode: CallNode) => Promise<Result>): Promise<Result> {
    this.assertOpen(caller);
    this.assertNotDoomed();
    const callNode = new CallNode(caller, true);
    this.#calls++;
    const succeed = (value: Result): Result => {
      this.#finish(callNode);
      return value;
    };
    const fail = async (error: unknown): Promise<never> => {
      this.fail(callNode, error);
      // However soon it fails, a call that the callback leaves behind as it returns is one that commit waits for.
      await Promise.resolve();
      await Promise.resolve();
      // Once commit is waiting, the code that could have handled the error has moved on.
      if (this.#phase === 'draining') this.doom(error);
      this.#finish(callNode);
      throw error;
    };
    try {
      return work(callNode).then(succeed, fail);
    } catch (error) {
      return fail(error);
    }
  }

  fail(callNode: CallNode, error: unknown): void {
    callNode.failure ??= { error };
    if (callNode.changed) this.doom(error);
  }

  /** A write may land after its scope has failed, as when its sibling under `Promise.all` was refused first. */
  noteChange(callNode: CallNode | undefined): void {
    for (let current = callNode; current !== undefined && !current.changed; current = current.parent) {
      current.changed = true;
      if (current.failure !== undefined) this.doom(current.failure.error);
    }
  }

  stopAdmitting(): void {
    if (this.#phase === 'open') this.#phase = 'draining';
  }

  /** Stops admitting new calls. Gives a promise if some are still running. */
  drain(): Promise<void> | undefined {
    this.stopAdmitting();
    if (this.#calls === 0 || this.isClosed) return undefined;
    return new Promise((resolve) => (this.#onDrained = resolve));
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
    for (const scope of this.#openScopes.keys()) {
      if (!scope.changed) continue;
      const message =
        'A scope that joined with beginTransaction() wrote, but neither committed nor rolled back. End it on every path.';
      this.doom(new TacitError('TRANSACTION_IN_PROGRESS', message));
    }
    this.assertNotDoomed();
  }

  close(cause?: unknown): void {
    if (this.isClosed) return;
    this.#phase = 'closed';
    this.#closedBy = cause;
    this.#onDrained?.();
  }

  /** Resolves when the closed attempt's session is quiet; undefined if it is now. */
  quiesce(): Promise<void> | undefined {
    return this.queue.idle === undefined && this.cursors.size === 0 ? undefined : this.#closeCursors();
  }

  async #closeCursors(): Promise<void> {
    await this.queue.idle;
    for (const close of this.cursors) await close();
    this.cursors.clear();
  }

  #doomError(): TacitError | undefined {
    return this.#doom && doomed(this.#doom.error);
  }

  #finish(callNode: CallNode): void {
    callNode.holdsCommit = false;
    if (--this.#calls === 0) this.#onDrained?.();
  }
}
