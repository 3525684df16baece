import { Ambient, EMPTY_SCOPE, type ScopeOf } from '../../context/index.js';
import { checkFunction, TacitError } from '../../errors/index.js';
import type { Attempt } from '../attempt/attempt.js';
import type { Ending } from '../commit/finalizer.js';
import { whereIs } from '../errors.js';
import type { Transaction } from '../transaction.js';
import type { Outcome } from '../attempt/undo-log.js';
import type { Run } from '../retry/runner.js';
import type { SessionState } from '../session/ambient-session.js';
import type { Unit } from '../attempt/call-node.js';

/** One way into an attempt: the scope that began it, or one that joined. */
export interface Frame {
  readonly run: Run;
  readonly attempt: Attempt;
  readonly ending: Ending;
  readonly handle: Transaction;
  readonly isManual: boolean;
  /** Set for a scope that joined. */
  readonly joined: Unit | undefined;
  /** The open transaction that this one has stepped out of. */
  readonly suspended: Frame | undefined;
  /** Where the frame was entered from, and where ending it leads back to. */
  outer: Scope;
  /** How the program has ended it. */
  endedBy: 'commit' | 'failed commit' | 'rollback' | undefined;
}

export type Scope = ScopeOf<Frame, Unit, SessionState>;

export const context = new Ambient<Scope>(EMPTY_SCOPE);

/** The nearest transaction around `scope`, joined or suspended, that still holds its locks. */
export function nearestOpen(scope: Scope): Frame | undefined {
  let frame = scope.frame ?? scope.suspended;
  while (frame !== undefined && frame.attempt.fate.outcome !== undefined) frame = frame.suspended;
  return frame;
}

/** `scope` at another place in the transactions. Spelt out, since a spread of a spread is many times slower. */
export function moved(
  scope: Scope,
  frame: Frame | undefined,
  unit: Unit | undefined,
  suspended: Frame | undefined,
  ended?: Scope['ended'],
): Scope {
  const { session, overrides, unawaited, native, inHook, handling } = scope;
  return { frame, unit, suspended, ended, session, overrides, unawaited, native, inHook, handling };
}

export function outsideOf(scope: Scope): Scope {
  return { ...moved(scope, undefined, undefined, nearestOpen(scope)), native: undefined };
}

export function assertNotNative(scope: Scope): void {
  if (scope.native?.raised !== true) return;
  throw new TacitError(
    'NOT_ALLOWED_IN_TRANSACTION',
    'Tacit cannot be called inside db.native(), which has the session to itself: the call would wait for it for ever. ' +
      'Use the driver with the session that you are given, or make the call before or after db.native().',
  );
}

/** The scope for a new command, call or transaction. A commit or rollback after it is no longer a repeat. */
export function admit(): Scope {
  const scope = context.current;
  assertNotNative(scope);
  const justEnded = scope.ended?.frame;
  if (scope.ended !== undefined && justEnded !== undefined) {
    scope.ended.frame = undefined;
    justEnded.run.lender.releaseLingering();
  }
  return scope;
}

/** Refuses a write that the program takes to be in a transaction, though it never awaited the begin. */
export function assertBeginWasAwaited({ unawaited }: Scope): void {
  if (unawaited?.raised !== true) return;
  // The flag has spread to the offender's caller and siblings too. They are spared once the offender has been told,
  // which is when the promise jobs that are due have all run.
  queueMicrotask(() => process.nextTick(() => (unawaited.raised = false)));
  throw new TacitError(
    'BEGIN_NOT_AWAITED',
    'beginTransaction() was called without await, so this write would not be in the transaction. It was not sent. ' +
      `Write await db.beginTransaction(). ${whereIs(unawaited.site)}`,
  );
}

/** Runs `work` as one call: commit waits for it, and if it fails after changing something, the transaction is doomed. */
export function call<Result>(work: () => Promise<Result>): Promise<Result> {
  try {
    const scope = admit();
    const { frame, suspended } = scope;
    if (frame === undefined) return work();
    return frame.attempt.track(scope.unit, (unit) => context.run(moved(scope, frame, unit, suspended), work));
  } catch (error) {
    return Promise.reject(error);
  }
}

export function outside<Result>(fn: () => Result): Result {
  checkFunction('outside', fn);
  const scope = context.current;
  return context.run(scope === EMPTY_SCOPE ? scope : outsideOf(scope), fn);
}

export function bind<This, Args extends unknown[], Result>(
  fn: (this: This, ...args: Args) => Result,
): (this: This, ...args: Args) => Result {
  checkFunction('bind', fn);
  const scope = context.current;
  return function bound(...args) {
    return context.run(scope, () => fn.apply(this, args));
  };
}

/** Keeps `fn` for the transaction's final outcome. False if there is no transaction. */
export function defer(on: Outcome, fn: () => unknown): boolean {
  const scope = context.current;
  const { frame } = scope;
  if (frame === undefined) return false;
  frame.attempt.assertOpen(scope.unit);
  frame.attempt.journal.addCallback(on, () => {
    const session = scope.session?.hasEnded === false ? scope.session : undefined;
    return context.run({ ...outsideOf(scope), session }, fn);
  });
  return true;
}
