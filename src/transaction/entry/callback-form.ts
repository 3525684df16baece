import { checkFunction, TacitError } from '../../errors/index.js';
import { inProgress } from '../errors.js';
import { createScope, insideOf } from './transaction-scope.js';
import type { Transaction } from '../transaction.js';
import type { TransactionConnection } from '../connection.js';
import { checkOptions, type TransactionOptions } from '../options.js';
import { type CreateUsingEntry, createEntries, type UsingEntry, prepareAll } from './using-entry.js';
import { isOwnRetry, RetryPolicy } from '../retry/policy.js';
import { beginCall, context, type TransactionScope, outsideOf, type AmbientContext } from './ambient-context.js';
import { assertJoinable, sessionFor, startRunner } from './start.js';
import { assertStartsTransaction, type TransactionKey } from './transaction-key.js';
import { Savepoint } from '../savepoint/savepoint.js';
import { CallNode } from '../attempt/call-node.js';

type Work<Result> = (transaction: Transaction | undefined) => Result | Promise<Result>;

interface Request<Result> {
  readonly connection: TransactionConnection;
  readonly ambient: AmbientContext;
  readonly fn: Work<Result>;
  readonly options: TransactionOptions;
  readonly createEntry: CreateUsingEntry;
  readonly key: TransactionKey | undefined;
}

/** Runs `fn` in a transaction, a joined one or none, as its propagation says. */
export async function transact<Result>(
  connection: TransactionConnection,
  fn: Work<Result>,
  options: TransactionOptions,
  createEntry: CreateUsingEntry,
  key?: TransactionKey,
): Promise<Result> {
  checkFunction('transaction', fn);
  checkOptions(options);
  const ambient = beginCall();
  const request = { connection, ambient, fn, options, createEntry, key };
  const { propagation = 'required' } = options;
  const { scope } = ambient;
  if (key !== undefined) assertStartsTransaction(propagation, scope !== undefined);
  if (propagation === 'requires_new') return await runToOutcome(request);
  if (propagation === 'not_supported') return await context.run(outsideOf(ambient), () => fn(undefined));
  if (scope !== undefined) {
    if (propagation !== 'never') return await join(request, scope);
    scope.attempt.assertOpen(ambient.callNode);
    throw inProgress("This scope has propagation: 'never'. Call it before or after the transaction.");
  }
  if (propagation === 'mandatory') throw mandatoryAlone();
  return await (propagation === 'required' || propagation === 'nested' ? runToOutcome(request) : fn(undefined));
}

export function mandatoryAlone(): TacitError {
  return new TacitError(
    'NO_TRANSACTION',
    "No transaction started, and this scope has propagation: 'mandatory'. Call it inside db.transaction().",
  );
}

async function enter<Result>(
  scope: TransactionScope,
  entries: readonly UsingEntry[],
  fn: Work<Result>,
): Promise<Result> {
  const key = scope.joined === undefined ? scope.tx.key : undefined;
  const stored = key && (await key.claim());
  if (stored !== undefined) {
    // The callback does not run, so there is nothing to compare with earlier attempts.
    if (!scope.attempt.isClosed) scope.tx.dropCommitChecks();
    return stored.result as Result;
  }
  if (entries.length > 0) await prepareAll(entries, scope.tx, scope.attempt);
  const value = await fn(scope.handle);
  if (key !== undefined && !scope.attempt.isClosed) key.store(value, scope.attempt);
  if (scope.joined === undefined) scope.attempt.stopAdmitting();
  return value;
}

function join<Result>(
  { connection, ambient, fn, options, createEntry }: Request<Result>,
  parent: TransactionScope,
): Promise<Result> {
  assertJoinable(connection, parent, ambient, options);
  const { tx, attempt } = parent;
  const entries = createEntries(options.using, createEntry, attempt);
  return attempt.track(ambient.callNode, async (callNode) => {
    const outer = { ...ambient, callNode };
    const joined = new CallNode(callNode, false);
    const savepoint = options.propagation === 'nested' ? new Savepoint(tx, attempt, joined) : undefined;
    const scope = createScope({ tx, attempt, joined, savepoint, outer });
    const stopObeying = options.signal && tx.obey(options.signal);
    try {
      const value = await context.run(insideOf(scope, outer), () => enter(scope, entries, fn));
      savepoint?.release();
      return value;
    } catch (error) {
      if (savepoint !== undefined) await savepoint.rollBack(error);
      throw error;
    } finally {
      stopObeying?.();
    }
  });
}

async function runToOutcome<Result>({
  connection,
  ambient,
  fn,
  options,
  createEntry,
  key,
}: Request<Result>): Promise<Result> {
  const entries = createEntries(options.using, createEntry);
  const tx = startRunner(connection, ambient, options, undefined, key);
  const policy = new RetryPolicy(tx);
  try {
    const preparing = key?.prepare();
    if (preparing !== undefined) await tx.interruption.race(preparing);
    for (const { document } of entries) if (document !== undefined && tx.takesTurns) tx.turns.want(document);
    if (tx.turns.lacksSome) await policy.waitForTurns();
    for (let attempt = tx.beginAttempt(); ;) {
      const { finalizer } = attempt;
      const scope = createScope({ tx, attempt, joined: undefined, outer: ambient });
      sessionFor(ambient, connection)?.note(tx, scope.handle);
      const work = context.run(insideOf(scope, ambient), () => enter(scope, entries, fn));
      try {
        const value = await tx.interruption.race(work);
        await finish(scope);
        return value;
      } catch (error) {
        await finalizer.abort(error);
        // An interruption means "rolled back", which is untrue if the callback had sent a commit of its own.
        if (attempt.outcome.value !== 'aborted' && error === tx.interruption.reason?.error) {
          if (finalizer.failure !== undefined) throw finalizer.failure.error;
          return await work;
        }
        attempt = await policy.retry(attempt, error);
      }
    }
  } catch (error) {
    throw (tx.error = policy.explain(error));
  } finally {
    await tx.conclude();
  }
}

/** Commits, unless the callback has ended the transaction. The callback cannot hide a failed commit by catching it. */
function finish({ attempt, endedBy }: TransactionScope): Promise<void> | undefined {
  const { outcome, finalizer, retry } = attempt;
  if (outcome.value === undefined || finalizer.committing !== undefined) return finalizer.commit();
  if (outcome.value === 'committed') return undefined;
  const hasChosenRollback = outcome.value === 'aborted' && endedBy === 'rollback' && !isOwnRetry(retry);
  if (finalizer.failure === undefined || hasChosenRollback) return finalizer.abort();
  throw finalizer.failure.error;
}
