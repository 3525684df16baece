import { checkFunction, TacitError } from '../../errors/index.js';
import { commitAfterRollback, noTransaction, rollbackAfterCommit, rollbackTwice, warn } from '../errors.js';
import type { Transaction, TransactionState } from '../transaction.js';
import type { Host } from '../connection.js';
import { assertNotNative, context, type Frame, moved, nearestOpen, type Scope } from './ambient-context.js';
import { holdsCommit, type Unit } from '../attempt/call-node.js';

type FrameSetup = Pick<Frame, 'run' | 'attempt' | 'ending' | 'isManual' | 'joined' | 'outer'>;

class Handle implements Transaction {
  readonly #frame: Frame;

  constructor(frame: Frame) {
    this.#frame = frame;
  }

  get state(): TransactionState {
    const { fate, hasReachedServer } = this.#frame.attempt;
    if (fate.outcome === 'committed' || fate.outcome === 'aborted') return fate.outcome;
    return hasReachedServer ? 'in_progress' : 'starting';
  }

  get attempt(): number {
    return this.#frame.attempt.number;
  }

  commit(): Promise<void> {
    return leaving(this.#frame, commit);
  }

  rollback(): Promise<void> {
    return leaving(this.#frame, rollback);
  }

  async run<Result>(fn: () => Result | Promise<Result>): Promise<Result> {
    checkFunction('run', fn);
    const frame = this.#frame;
    const current = context.current;
    if (isIn(current, frame)) return await fn();
    const { overrides = frame.outer.overrides, native } = current;
    return await context.run({ ...insideOf(frame, frame.outer), overrides, native }, fn);
  }

  [Symbol.asyncDispose](): Promise<void> {
    return leaving(this.#frame, dispose);
  }
}

export function createFrame({ run, attempt, ending, isManual, joined, outer }: FrameSetup): Frame {
  const suspended = joined === undefined ? nearestOpen(outer) : outer.suspended;
  const handle = undefined as unknown as Transaction;
  const frame = { run, attempt, ending, isManual, joined, outer, suspended, handle, endedBy: undefined };
  frame.handle = new Handle(frame);
  return frame;
}

export function insideOf(frame: Frame, scope: Scope): Scope {
  return moved(scope, frame, frame.joined, frame.suspended);
}

/** Whether `scope` is in `frame`, or in a scope that has joined it. */
function isIn(scope: Scope, frame: Frame): boolean {
  let current = scope.frame;
  while (current !== frame && current?.joined !== undefined) current = current.outer.frame;
  return current === frame;
}

/** Ends `frame` by `end`. Whoever is in it and awaits the result is out of it afterwards, unless that fails. */
function leaving(frame: Frame, end: (frame: Frame) => Promise<void>): Promise<void> {
  let hasLeft = false;
  const work = end(frame).then(() => void (hasLeft = true));
  return context.handOver(work, (current) => {
    if (!hasLeft || !isIn(current, frame)) return current;
    const { outer } = frame;
    // Two begins and two ends, of one transaction, are a pair each: the second end is no repeat.
    const isPaired = frame.joined !== undefined && frame.isManual && outer.frame?.isManual === true;
    const ended = isPaired ? undefined : { frame };
    return moved(current, outer.frame, outer.unit, outer.suspended, ended);
  });
}

async function commit(frame: Frame): Promise<void> {
  const scope = context.current;
  assertNotNative(scope);
  if (scope.frame?.attempt === frame.attempt && holdsCommit(scope.unit, frame.joined)) {
    throw new TacitError(
      'NOT_ALLOWED_IN_TRANSACTION',
      'A transaction cannot be committed from a hook, or from a scope that joined it: the commit would wait for the ' +
        'very call that asks for it. Commit where the transaction began.',
    );
  }
  try {
    if (frame.joined === undefined) await frame.run.commit(frame.attempt, frame.ending);
    else commitJoined(frame, frame.joined);
    frame.endedBy = 'commit';
  } catch (error) {
    frame.endedBy ??= 'failed commit';
    throw error;
  }
}

/** Only the outermost scope commits. A joined one vouches for its part. */
function commitJoined(frame: Frame, unit: Unit): void {
  if (frame.endedBy === 'commit') return;
  if (frame.endedBy === 'rollback') throw commitAfterRollback();
  frame.attempt.assertOpen(unit);
  frame.attempt.assertNotDoomed();
  frame.attempt.endScope(unit);
}

async function rollback(frame: Frame): Promise<void> {
  const { run, attempt, ending, joined, endedBy } = frame;
  assertNotNative(context.current);
  if (endedBy === 'commit') throw rollbackAfterCommit();
  if (endedBy === 'rollback' && ending.failure === undefined && run.interruption.reason === undefined) {
    throw rollbackTwice();
  }
  if (joined !== undefined) {
    attempt.endScope(joined);
    attempt.fail(joined, new TacitError('TRANSACTION_DOOMED', 'A scope that had joined it wrote, then rolled back.'));
  } else {
    await ending.abort();
  }
  if (attempt.fate.outcome === 'committed') throw rollbackAfterCommit();
  frame.endedBy = 'rollback';
  if (joined === undefined) await run.afterRollback(attempt);
}

async function dispose(frame: Frame): Promise<void> {
  await frame.ending.committing?.catch(() => undefined);
  if (frame.endedBy === 'commit' || frame.endedBy === 'rollback' || frame.attempt.fate.outcome === 'committed') return;
  await rollback(frame);
}

/** The handle of the ambient transaction, if that runs on `host`'s client. */
export function currentTransaction(host: Host): Transaction | undefined {
  const { frame } = context.current;
  return frame?.run.host.client === host.client ? frame.handle : undefined;
}

/** Commits or rolls back the transaction that the caller is in, or has just ended. */
export function endAmbient(host: Host, move: 'commit' | 'rollback'): Promise<void> {
  const scope = context.current;
  const repeated = scope.ended?.frame;
  const frame = repeated ?? scope.frame;
  if (frame?.run.host.client !== host.client) return Promise.reject(noTransaction());
  if (move === 'commit' && repeated?.endedBy === 'commit' && scope.frame?.isManual && !scope.frame.attempt.isClosed) {
    const message =
      'commit() came straight after the end of an inner transaction, so it repeats that one. The outer transaction ' +
      'is still open: commit it through the Transaction that beginTransaction() returned.';
    warn(message, 'TRANSACTION_IN_PROGRESS', new Error());
  }
  return frame.handle[move]();
}
