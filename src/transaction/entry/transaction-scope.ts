import { checkFunction, TacitError } from '../../errors/index.js';
import { commitAfterRollback, noTransaction, rollbackAfterCommit, rollbackTwice, warn } from '../errors.js';
import type { Transaction, TransactionState } from '../transaction.js';
import type { TransactionConnection } from '../connection.js';
import {
  assertNotNative,
  context,
  type TransactionScope,
  withTransactionScope,
  nearestOpen,
  type AmbientContext,
} from './ambient-context.js';
import type { Savepoint } from '../savepoint/savepoint.js';
import { BypassCheck } from './bypass-check.js';
import { holdsCommit, type CallNode } from '../attempt/call-node.js';
import { commitWithKey } from './transaction-key.js';

interface ScopeSetup extends Pick<TransactionScope, 'tx' | 'attempt' | 'joined' | 'outer'> {
  /** Where `beginTransaction` was called; undefined for the callback form. */
  readonly site?: Error;
  readonly savepoint?: Savepoint | undefined;
}

class TransactionHandle implements Transaction {
  readonly #scope: TransactionScope;

  constructor(scope: TransactionScope) {
    this.#scope = scope;
  }

  get state(): TransactionState {
    const { outcome, traffic } = this.#scope.attempt;
    if (this.#scope.joined?.isRolledBack) return 'aborted';
    if (outcome.value === 'committed' || outcome.value === 'aborted') return outcome.value;
    return traffic.hasReachedServer ? 'in_progress' : 'starting';
  }

  get attempt(): number {
    return this.#scope.attempt.number;
  }

  commit(): Promise<void> {
    return leaving(this.#scope, commit);
  }

  rollback(): Promise<void> {
    return leaving(this.#scope, rollback);
  }

  async run<Result>(fn: () => Result | Promise<Result>): Promise<Result> {
    checkFunction('run', fn);
    const scope = this.#scope;
    const current = context.current;
    if (isIn(current, scope)) return await fn();
    scope.bypassCheck?.noteRun();
    const { overrides = scope.outer.overrides, native } = current;
    return await context.run({ ...insideOf(scope, scope.outer), overrides, native }, fn);
  }

  [Symbol.asyncDispose](): Promise<void> {
    return leaving(this.#scope, dispose);
  }
}

export function createScope({ tx, attempt, joined, savepoint, outer, site }: ScopeSetup): TransactionScope {
  const suspended = joined === undefined ? nearestOpen(outer) : outer.suspended;
  const handle = undefined as unknown as Transaction;
  const isManual = site !== undefined;
  const bypassCheck = site && new BypassCheck(site);
  const scope = { tx, attempt, isManual, bypassCheck, joined, savepoint, outer, suspended, handle, endedBy: undefined };
  scope.handle = new TransactionHandle(scope);
  return scope;
}

export function insideOf(scope: TransactionScope, ambient: AmbientContext): AmbientContext {
  return withTransactionScope(ambient, scope, scope.joined, scope.suspended);
}

/** Whether `ambient` is in `scope`, or in a scope that has joined `scope`. */
function isIn(ambient: AmbientContext, scope: TransactionScope): boolean {
  let current = ambient.scope;
  while (current !== scope && current?.joined !== undefined) current = current.outer.scope;
  return current === scope;
}

/** Ends `scope` by `end`. If that succeeds, a caller in the scope who awaits the result is outside afterwards. */
function leaving(scope: TransactionScope, end: (scope: TransactionScope) => Promise<void>): Promise<void> {
  scope.bypassCheck?.noteEnd(isIn(context.current, scope));
  let hasLeft = false;
  const work = end(scope).then(() => void (hasLeft = true));
  return context.handOver(work, (current) => {
    if (!hasLeft || !isIn(current, scope)) return current;
    const { outer } = scope;
    // A manual scope that joined a manual transaction has a commit() of its own. If the scope were recorded as just
    // ended, the outer commit() would be taken for a repeat.
    const isPaired = scope.joined !== undefined && scope.isManual && outer.scope?.isManual === true;
    const ended = isPaired ? undefined : { scope };
    return withTransactionScope(current, outer.scope, outer.callNode, outer.suspended, ended);
  });
}

async function commit(scope: TransactionScope): Promise<void> {
  const ambient = context.current;
  assertNotNative(ambient);
  if (ambient.scope?.attempt === scope.attempt && holdsCommit(ambient.callNode, scope.joined)) {
    throw new TacitError(
      'NOT_ALLOWED_IN_TRANSACTION',
      'A transaction cannot be committed from a hook, or from a scope that joined it: the commit would wait for the ' +
        'very call that asks for it. Commit where the transaction began.',
    );
  }
  if (scope.joined === undefined && scope.tx.key !== undefined) throw commitWithKey();
  try {
    if (scope.joined === undefined) await scope.tx.commit(scope.attempt);
    else commitJoined(scope, scope.joined);
    scope.endedBy = 'commit';
  } catch (error) {
    scope.endedBy ??= 'failed commit';
    throw error;
  }
}

/** Only the outermost scope commits. A joined scope only declares its part complete. */
function commitJoined(scope: TransactionScope, callNode: CallNode): void {
  if (scope.endedBy === 'commit') return;
  if (scope.endedBy === 'rollback') throw commitAfterRollback();
  scope.attempt.assertOpen(callNode);
  scope.attempt.assertNotDoomed();
  scope.savepoint?.release();
  scope.attempt.endScope(callNode);
}

async function rollback(scope: TransactionScope): Promise<void> {
  const { tx, attempt, joined, endedBy } = scope;
  const { finalizer } = attempt;
  assertNotNative(context.current);
  if (endedBy === 'commit') throw rollbackAfterCommit();
  if (endedBy === 'rollback' && finalizer.failure === undefined && tx.interruption.reason === undefined) {
    throw rollbackTwice();
  }
  if (joined !== undefined) {
    if (scope.savepoint !== undefined) await scope.savepoint.rollBack(new Error('rollback() was called'));
    attempt.endScope(joined);
    attempt.fail(joined, new TacitError('TRANSACTION_DOOMED', 'A scope that had joined it wrote, then rolled back.'));
  } else {
    await finalizer.abort();
  }
  if (attempt.outcome.value === 'committed') throw rollbackAfterCommit();
  scope.endedBy = 'rollback';
  if (joined === undefined) await tx.afterRollback(attempt);
}

async function dispose(scope: TransactionScope): Promise<void> {
  await scope.attempt.finalizer.committing?.catch(() => undefined);
  if (scope.endedBy === 'commit' || scope.endedBy === 'rollback' || scope.attempt.outcome.value === 'committed') return;
  await rollback(scope);
}

/** The handle of the ambient transaction, if the transaction is on the connection's client. */
export function currentTransaction(connection: TransactionConnection): Transaction | undefined {
  const { scope } = context.current;
  return scope?.tx.connection.client === connection.client ? scope.handle : undefined;
}

/** Commits or rolls back the transaction that the caller is in, or has just ended. */
export function endAmbient(connection: TransactionConnection, move: 'commit' | 'rollback'): Promise<void> {
  const ambient = context.current;
  const repeated = ambient.ended?.scope;
  const scope = repeated ?? ambient.scope;
  if (scope?.tx.connection.client !== connection.client) return Promise.reject(noTransaction());
  if (
    move === 'commit' &&
    repeated?.endedBy === 'commit' &&
    ambient.scope?.isManual &&
    !ambient.scope.attempt.isClosed
  ) {
    const message =
      'commit() came straight after the end of an inner transaction, so it repeats that one. The outer transaction ' +
      'is still open: commit it through the Transaction that beginTransaction() returned.';
    warn(message, 'TRANSACTION_IN_PROGRESS', new Error());
  }
  return scope.handle[move]();
}
