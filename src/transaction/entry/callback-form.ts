import { checkFunction, TacitError } from '../../errors/index.js';
import { inProgress } from '../errors.js';
import { createFrame, insideOf } from './transaction-scope.js';
import type { Transaction } from '../transaction.js';
import type { Host } from '../connection.js';
import { checkOptions, type TransactionOptions } from '../options.js';
import { type Enlist, enlistAll, type Participant, prepareAll } from './using-entry.js';
import { RetryPolicy } from '../retry/policy.js';
import { admit, context, type Frame, outsideOf, type Scope } from './ambient-context.js';
import { assertJoinable, sessionFor, startRun } from './start.js';
import { Unit } from '../attempt/call-node.js';

type Work<Result> = (transaction: Transaction | undefined) => Result | Promise<Result>;

interface Request<Result> {
  readonly host: Host;
  readonly scope: Scope;
  readonly fn: Work<Result>;
  readonly options: TransactionOptions;
  readonly enlist: Enlist;
}

/** Runs `fn` in a transaction, a joined one or none, as its propagation says. */
export async function transact<Result>(
  host: Host,
  fn: Work<Result>,
  options: TransactionOptions,
  enlist: Enlist,
): Promise<Result> {
  checkFunction('transaction', fn);
  checkOptions(options);
  const scope = admit();
  const request = { host, scope, fn, options, enlist };
  const { propagation = 'required' } = options;
  const { frame } = scope;
  if (propagation === 'requires_new') return await runToOutcome(request);
  if (propagation === 'not_supported') return await context.run(outsideOf(scope), () => fn(undefined));
  if (frame !== undefined) {
    if (propagation !== 'never') return await join(request, frame);
    frame.attempt.assertOpen(scope.unit);
    throw inProgress("This scope has propagation: 'never'. Call it before or after the transaction.");
  }
  if (propagation === 'mandatory') throw mandatoryAlone();
  return await (propagation === 'required' ? runToOutcome(request) : fn(undefined));
}

export function mandatoryAlone(): TacitError {
  return new TacitError(
    'NO_TRANSACTION',
    "No transaction started, and this scope has propagation: 'mandatory'. Call it inside db.transaction().",
  );
}

async function enter<Result>(frame: Frame, participants: readonly Participant[], fn: Work<Result>): Promise<Result> {
  if (participants.length > 0) await prepareAll(participants, frame.run, frame.attempt);
  const value = await fn(frame.handle);
  if (frame.joined === undefined) frame.attempt.stopAdmitting();
  return value;
}

function join<Result>({ host, scope, fn, options, enlist }: Request<Result>, parent: Frame): Promise<Result> {
  assertJoinable(host, parent, scope, options);
  const { run, attempt, ending } = parent;
  const participants = enlistAll(options.using, enlist, attempt);
  return attempt.track(scope.unit, async (unit) => {
    const outer = { ...scope, unit };
    const frame = createFrame({ run, attempt, ending, isManual: false, joined: new Unit(unit, false), outer });
    const stopObeying = options.signal && run.obey(options.signal);
    try {
      return await context.run(insideOf(frame, outer), () => enter(frame, participants, fn));
    } finally {
      stopObeying?.();
    }
  });
}

async function runToOutcome<Result>({ host, scope, fn, options, enlist }: Request<Result>): Promise<Result> {
  const participants = enlistAll(options.using, enlist);
  const run = startRun(host, scope, options);
  const policy = new RetryPolicy(run);
  try {
    for (const { document } of participants) if (document !== undefined && run.takesTurns) run.turns.want(document);
    if (run.turns.lacksSome) await policy.waitForTurns();
    for (;;) {
      const { attempt, ending } = run.begin();
      const frame = createFrame({ run, attempt, ending, isManual: false, joined: undefined, outer: scope });
      sessionFor(scope, host)?.note(run, frame.handle);
      const work = context.run(insideOf(frame, scope), () => enter(frame, participants, fn));
      try {
        const value = await run.interruption.race(work);
        await finish(frame);
        return value;
      } catch (error) {
        await ending.abort(error);
        // An interruption means "rolled back", which is untrue if the callback had sent a commit of its own.
        if (attempt.fate.outcome !== 'aborted' && error === run.interruption.reason?.error) {
          if (ending.failure !== undefined) throw ending.failure.error;
          return await work;
        }
        await policy.afterFailure(attempt, ending, error);
      }
    }
  } catch (error) {
    throw (run.error = policy.explain(error));
  } finally {
    await run.conclude();
  }
}

/** Commits, unless the callback has ended the transaction. A commit of its own that failed is still a failure. */
function finish({ attempt, ending, endedBy }: Frame): Promise<void> | undefined {
  const { outcome } = attempt.fate;
  if (ending.committing !== undefined || outcome === undefined) return ending.commit();
  if (outcome === 'committed') return undefined;
  const isOwnRerun = attempt.rerun?.reason === 'check' || attempt.rerun?.reason === 'sync';
  if (ending.failure !== undefined && (outcome === 'unknown' || endedBy !== 'rollback' || isOwnRerun)) {
    throw ending.failure.error;
  }
  return ending.abort();
}
