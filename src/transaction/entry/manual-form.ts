import { setImmediate } from 'node:timers';
import { TacitError } from '../../errors/index.js';
import { mandatoryAlone } from './callback-form.js';
import { inProgress, warn } from '../errors.js';
import { createFrame, insideOf } from './transaction-scope.js';
import type { Transaction } from '../transaction.js';
import type { Host } from '../connection.js';
import { checkOptions, type TransactionOptions } from '../options.js';
import { type Enlist, enlistAll, type Participant, prepareAll } from './using-entry.js';
import { admit, context, type Frame, moved, type Scope } from './ambient-context.js';
import { assertJoinable, sessionFor, startRun } from './start.js';
import { Unit } from '../attempt/call-node.js';

/** Begins a transaction, or joins one, for whoever awaits the result. It throws at once if it cannot. */
export function begin(host: Host, options: TransactionOptions, enlist: Enlist, site: Error): Promise<Transaction> {
  checkOptions(options);
  const scope = admit();
  const parent = parentToJoin(host, scope, options);
  const participants = enlistAll(options.using, enlist, parent?.attempt);
  const frame = parent === undefined ? start(host, scope, options, site) : join(parent, scope, options);
  const unawaited = { raised: true, site };
  context.mark({ ...scope, unawaited });

  let isAwaited = false;
  let hasFailed = false;
  const work = prepare(frame, participants).catch((error: unknown) => {
    hasFailed = true;
    throw error;
  });
  const begun = context.handOver(
    work,
    (current) => {
      // The far end of a `.then` chain may run after an earlier link has ended the transaction.
      if (hasFailed || frame.endedBy === 'commit' || frame.endedBy === 'rollback') return current;
      // As after `await db.outside(() => db.beginTransaction())`, whose end must lead back into the parent.
      if (scope.frame === undefined && current.frame !== undefined && current.frame !== frame) {
        frame.outer = moved(scope, current.frame, current.unit, current.suspended);
      }
      return insideOf(frame, current);
    },
    () => {
      isAwaited = true;
      unawaited.raised = false;
    },
  );
  queueMicrotask(() => {
    if (!isAwaited) setImmediate(() => void (isAwaited || abandon(frame, site)));
  });
  return begun;
}

function parentToJoin(host: Host, scope: Scope, options: TransactionOptions): Frame | undefined {
  const { frame } = scope;
  const { propagation } = options;
  if (propagation === 'requires_new') return undefined;
  if (frame !== undefined) {
    frame.attempt.assertOpen(scope.unit);
    if (propagation !== 'required') {
      throw inProgress(
        "Pass propagation: 'required' to join it or 'requires_new' for a separate one, or end it first.",
      );
    }
    assertJoinable(host, frame, scope, options);
    return frame;
  }
  if (propagation === undefined || propagation === 'required') return undefined;
  if (propagation === 'mandatory') throw mandatoryAlone();
  throw new TacitError(
    'INVALID_ARGUMENT',
    `beginTransaction() always leads into a transaction, so it has no propagation '${propagation}'. ` +
      'Use db.transaction(fn, { propagation }).',
  );
}

function start(host: Host, scope: Scope, options: TransactionOptions, site: Error): Frame {
  const run = startRun(host, scope, options, site);
  try {
    const frame = createFrame({ run, ...run.begin(), isManual: true, joined: undefined, outer: scope });
    sessionFor(scope, host)?.note(run, frame.handle);
    return frame;
  } catch (error) {
    void run.conclude();
    throw error;
  }
}

function join({ run, attempt, ending }: Frame, scope: Scope, { signal }: TransactionOptions): Frame {
  attempt.assertNotDoomed();
  const joined = new Unit(scope.unit, false);
  attempt.openScope(joined, signal && run.obey(signal));
  return createFrame({ run, attempt, ending, isManual: true, joined, outer: scope });
}

async function prepare(frame: Frame, participants: readonly Participant[]): Promise<Transaction> {
  if (participants.length === 0) return frame.handle;
  try {
    await context.run(insideOf(frame, frame.outer), () => prepareAll(participants, frame.run, frame.attempt));
    return frame.handle;
  } catch (error) {
    await frame.handle[Symbol.asyncDispose]();
    throw error;
  }
}

function abandon(frame: Frame, site: Error): Promise<void> | undefined {
  const message =
    'beginTransaction() was called without await, so nothing joined it. Write await db.beginTransaction().';
  warn(message, 'BEGIN_NOT_AWAITED', site);
  return frame.joined === undefined ? frame.run.interrupt(new TacitError('BEGIN_NOT_AWAITED', message)) : undefined;
}
