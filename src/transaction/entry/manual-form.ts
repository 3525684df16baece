import { canHandOver } from '../../context/index.js';
import { TacitError } from '../../errors/index.js';
import { queueMicrotask, setImmediate } from '../../runtime/index.js';
import { mandatoryAlone } from './callback-form.js';
import { inProgress, warn } from '../errors.js';
import { createScope, insideOf } from './transaction-scope.js';
import type { Transaction } from '../transaction.js';
import type { TransactionConnection } from '../connection.js';
import { checkOptions, type TransactionOptions } from '../options.js';
import { type CreateUsingEntry, createEntries, type UsingEntry, prepareAll } from './using-entry.js';
import {
  beginCall,
  context,
  type TransactionScope,
  withTransactionScope,
  type AmbientContext,
} from './ambient-context.js';
import { assertJoinable, sessionFor, startRunner } from './start.js';
import { Savepoint } from '../savepoint/savepoint.js';
import { CallNode } from '../attempt/call-node.js';

/** Begins a transaction, or joins one, for whoever awaits the result. It throws at once if it cannot. */
export function begin(
  connection: TransactionConnection,
  options: TransactionOptions,
  createEntry: CreateUsingEntry,
  site: Error,
): Promise<Transaction> {
  checkOptions(options);
  if (!canHandOver()) throw unsupportedRuntime();
  const ambient = beginCall();
  const parent = parentToJoin(connection, ambient, options);
  const entries = createEntries(options.using, createEntry, parent?.attempt);
  const scope = parent === undefined ? start(connection, ambient, options, site) : join(parent, ambient, options, site);
  const unawaited = { raised: true, site };
  context.mark({ ...ambient, unawaited });

  let isAwaited = false;
  let hasFailed = false;
  const work = prepare(scope, entries).catch((error: unknown) => {
    hasFailed = true;
    throw error;
  });
  const begun = context.handOver(
    work,
    (current) => {
      // The far end of a `.then` chain may run after an earlier link has ended the transaction.
      if (hasFailed || scope.endedBy === 'commit' || scope.endedBy === 'rollback') return current;
      // As after `await db.outside(() => db.beginTransaction())`, whose end must lead back into the parent.
      if (ambient.scope === undefined && current.scope !== undefined && current.scope !== scope) {
        scope.outer = withTransactionScope(ambient, current.scope, current.callNode, current.suspended);
      }
      return insideOf(scope, current);
    },
    () => {
      isAwaited = true;
      unawaited.raised = false;
    },
  );
  queueMicrotask(() => {
    if (!isAwaited) setImmediate(() => void (isAwaited || abandon(scope, site)));
  });
  return begun;
}

function unsupportedRuntime(): TacitError {
  return new TacitError(
    'UNSUPPORTED_RUNTIME',
    "beginTransaction() needs Node's promise hooks to put the rest of a function in a transaction, and they do not work " +
      'in this runtime. No transaction was started. Use db.transaction(fn) or @Transactional(), which work everywhere.',
  );
}

function parentToJoin(
  connection: TransactionConnection,
  ambient: AmbientContext,
  options: TransactionOptions,
): TransactionScope | undefined {
  const { scope } = ambient;
  const { propagation } = options;
  if (propagation === 'requires_new') return undefined;
  if (scope !== undefined) {
    scope.attempt.assertOpen(ambient.callNode);
    if (propagation !== 'required' && propagation !== 'nested') {
      throw inProgress(
        "Pass propagation: 'required' to join it, 'nested' for a savepoint or 'requires_new' for a separate one, or end it first.",
      );
    }
    assertJoinable(connection, scope, ambient, options);
    return scope;
  }
  if (propagation === undefined || propagation === 'required' || propagation === 'nested') return undefined;
  if (propagation === 'mandatory') throw mandatoryAlone();
  throw new TacitError(
    'INVALID_ARGUMENT',
    `beginTransaction() always leads into a transaction, so it has no propagation '${propagation}'. ` +
      'Use db.transaction(fn, { propagation }).',
  );
}

function start(
  connection: TransactionConnection,
  ambient: AmbientContext,
  options: TransactionOptions,
  site: Error,
): TransactionScope {
  const tx = startRunner(connection, ambient, options, site);
  try {
    const scope = createScope({ tx, attempt: tx.beginAttempt(), joined: undefined, outer: ambient, site });
    sessionFor(ambient, connection)?.note(tx, scope.handle);
    const { begun } = ambient;
    if (begun !== undefined) {
      begun.add(scope);
      void tx.finished.then(() => begun.delete(scope));
    }
    return scope;
  } catch (error) {
    void tx.conclude();
    throw error;
  }
}

function join(
  { tx, attempt }: TransactionScope,
  ambient: AmbientContext,
  { signal, propagation }: TransactionOptions,
  site: Error,
): TransactionScope {
  attempt.assertNotDoomed();
  const joined = new CallNode(ambient.callNode, false);
  attempt.openScope(joined, signal && tx.obey(signal));
  const savepoint = propagation === 'nested' ? new Savepoint(tx, attempt, joined) : undefined;
  return createScope({ tx, attempt, joined, savepoint, outer: ambient, site });
}

async function prepare(scope: TransactionScope, entries: readonly UsingEntry[]): Promise<Transaction> {
  if (entries.length === 0) return scope.handle;
  try {
    await context.run(insideOf(scope, scope.outer), () => prepareAll(entries, scope.tx, scope.attempt));
    return scope.handle;
  } catch (error) {
    // The program never got the transaction, so no write of its can have gone past it.
    scope.bypassCheck?.noteEnd(true);
    await scope.handle[Symbol.asyncDispose]();
    throw error;
  }
}

function abandon(scope: TransactionScope, site: Error): Promise<void> | undefined {
  const message =
    'beginTransaction() was called without await, so nothing joined it. Write await db.beginTransaction().';
  warn(message, 'BEGIN_NOT_AWAITED', site);
  return scope.joined === undefined ? scope.tx.interrupt(new TacitError('BEGIN_NOT_AWAITED', message)) : undefined;
}
