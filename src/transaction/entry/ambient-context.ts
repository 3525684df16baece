import { Ambient, EMPTY_CONTEXT, type ContextOf } from '../../context/index.js';
import { checkFunction, rejecting, TacitError } from '../../errors/index.js';
import type { Attempt } from '../attempt/attempt.js';
import { nextTick, queueMicrotask } from '../../runtime/index.js';
import type { Savepoint } from '../savepoint/savepoint.js';
import type { BypassCheck } from './bypass-check.js';
import { whereIs } from '../errors.js';
import type { Transaction } from '../transaction.js';
import type { Outcome } from '../attempt/state.js';
import type { TransactionRunner } from '../retry/runner.js';
import type { AmbientSession } from '../session/ambient-session.js';
import type { CallNode } from '../attempt/call-node.js';

/** One way into an attempt: the scope that began it, or one that joined. */
export interface TransactionScope {
  readonly tx: TransactionRunner;
  readonly attempt: Attempt;
  readonly handle: Transaction;
  readonly isManual: boolean;
  /** Set for a scope of the manual form. */
  readonly bypassCheck: BypassCheck | undefined;
  /** Set for a scope that joined. */
  readonly joined: CallNode | undefined;
  /** Set for a nested scope. */
  readonly savepoint: Savepoint | undefined;
  /** The open transaction that this one has stepped out of. */
  readonly suspended: TransactionScope | undefined;
  /** The context that the scope was entered from, which the end of the scope leads back to. */
  outer: AmbientContext;
  /** How the program has ended the scope. */
  endedBy: 'commit' | 'failed commit' | 'rollback' | undefined;
}

export type AmbientContext = ContextOf<TransactionScope, CallNode, AmbientSession>;

export const context = new Ambient<AmbientContext>(EMPTY_CONTEXT);

/** The nearest transaction around `ambient`, joined or suspended, that still holds its locks. */
export function nearestOpen(ambient: AmbientContext): TransactionScope | undefined {
  let scope = ambient.scope ?? ambient.suspended;
  while (scope !== undefined && scope.attempt.outcome.value !== undefined) scope = scope.suspended;
  return scope;
}

/** `ambient` with another transaction scope. Spelt out, since a spread of a spread is many times slower. */
export function withTransactionScope(
  ambient: AmbientContext,
  scope: TransactionScope | undefined,
  callNode: CallNode | undefined,
  suspended: TransactionScope | undefined,
  ended?: AmbientContext['ended'],
): AmbientContext {
  const { session, overrides, unawaited, native, inHook, hookWrite, lockHolder, handling, begun } = ambient;
  return {
    scope,
    callNode,
    suspended,
    ended,
    session,
    overrides,
    unawaited,
    native,
    inHook,
    hookWrite,
    lockHolder,
    handling,
    begun,
  };
}

export function outsideOf(ambient: AmbientContext): AmbientContext {
  return { ...withTransactionScope(ambient, undefined, undefined, nearestOpen(ambient)), native: undefined };
}

export function assertNotNative(ambient: AmbientContext): void {
  if (ambient.native?.raised !== true) return;
  throw new TacitError(
    'NOT_ALLOWED_IN_TRANSACTION',
    'Tacit cannot be called inside db.native(), which has the session to itself: the call would wait for it for ever. ' +
      'Use the driver with the session that you are given, or make the call before or after db.native().',
  );
}

/** The context for a new call or transaction. A later commit or rollback is then not taken for a repeat. */
export function beginCall(): AmbientContext {
  const ambient = context.current;
  assertNotNative(ambient);
  const justEnded = ambient.ended?.scope;
  if (ambient.ended !== undefined && justEnded !== undefined) {
    ambient.ended.scope = undefined;
    justEnded.tx.sessionSource.releaseLingering();
  }
  return ambient;
}

/** Refuses a write that the program takes to be in a transaction, though it never awaited the begin. */
export function assertBeginWasAwaited({ unawaited }: AmbientContext): void {
  if (unawaited?.raised !== true) return;
  // The flag has spread to the offender's caller and siblings too. They are spared once the offender has been told,
  // which is when the promise jobs that are due have all run.
  queueMicrotask(() => nextTick(() => (unawaited.raised = false)));
  throw new TacitError(
    'BEGIN_NOT_AWAITED',
    'beginTransaction() was called without await, so this write would not be in the transaction. It was not sent. ' +
      `Write await db.beginTransaction(). ${whereIs(unawaited.site)}`,
  );
}

/** Runs `work` as one call: commit waits for it, and if it fails after changing something, the transaction is doomed. */
export function trackCall<Result>(work: () => Promise<Result>): Promise<Result> {
  return rejecting(() => {
    const ambient = beginCall();
    const { scope, suspended } = ambient;
    if (scope === undefined) return work();
    return scope.attempt.track(ambient.callNode, (callNode) =>
      context.run(withTransactionScope(ambient, scope, callNode, suspended), work),
    );
  });
}

export function outside<Result>(fn: () => Result): Result {
  checkFunction('outside', fn);
  const ambient = context.current;
  return context.run(ambient === EMPTY_CONTEXT ? ambient : outsideOf(ambient), fn);
}

export function bind<This, Args extends unknown[], Result>(
  fn: (this: This, ...args: Args) => Result,
): (this: This, ...args: Args) => Result {
  checkFunction('bind', fn);
  const ambient = context.current;
  return function bound(...args) {
    return context.run(ambient, () => fn.apply(this, args));
  };
}

/** Keeps `fn` for the transaction's final outcome. False if there is no transaction. */
export function defer(on: Outcome, fn: () => unknown): boolean {
  const ambient = context.current;
  const { scope } = ambient;
  if (scope === undefined) return false;
  scope.attempt.assertOpen(ambient.callNode);
  scope.attempt.undoLog.addCallback(
    on,
    () => {
      const session = ambient.session?.hasEnded === false ? ambient.session : undefined;
      return context.run({ ...outsideOf(ambient), session }, fn);
    },
    ambient.callNode,
  );
  return true;
}
