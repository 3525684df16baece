import type { Document } from 'mongodb';
import { assertNoOtherTransaction } from '../context/index.js';
import { isServerError } from '../errors/index.js';
import { commandSpan } from '../tracing/index.js';
import {
  assertBeginWasAwaited,
  blockedByParent,
  type CommandQueue,
  context,
  foreignConnection,
  isWriteConcernError,
  noteWrite,
  type TransactionScope,
  PARENT_PATIENCE_MS,
  type AmbientContext,
  sessionFor,
} from '../transaction/index.js';
import { optionsOutside, refuseOwnConcerns, refuseSecondaryRead, refuseSessionOption } from './call-options.js';
import { streamsOpening } from './change-stream/gate.js';
import { refuseInTransaction } from './collection-kind.js';
import { type CollectionTarget, type Command, documentKey, type Target } from './command.js';
import { ownKeeper } from './keeper.js';
import { translate } from './server-errors.js';
import { mayBlockOnParent, untilParentIsBlamed } from './suspended.js';
import { traced } from './trace.js';
import { TransactionJob } from './transaction-job.js';

const MAX_TIME_EXPIRED = 50;

/** The ambient transaction, if `target`'s commands are part of it. */
export function scopeFor(target: Target, ambient: AmbientContext = context.current): TransactionScope | undefined {
  const { scope } = ambient;
  return scope?.tx.connection.client === target.databaseRef.connection.client ? scope : undefined;
}

/** A document's key, if there is a transaction, open or suspended, that needs it. */
export function keyIfTracked(target: CollectionTarget, id: unknown): string | undefined {
  const { scope, suspended } = context.current;
  return (scope ?? suspended) && documentKey(target, id);
}

/** Throws unless a write to `target` can be part of the ambient transaction, or there is none. */
export function assertWritable(target: Target, ambient: AmbientContext = context.current): void {
  assertBeginWasAwaited(ambient);
  assertNoOtherTransaction(ownKeeper);
  if (ambient.scope !== undefined && scopeFor(target, ambient) === undefined)
    throw foreignConnection('This write goes');
  if (target.creation !== undefined && ambient.scope !== undefined) refuseInTransaction(target, ambient.scope, true);
}

/** The one way to the server. Use it inside `trackCall`; it may throw as well as reject. */
export function send<Result>(command: Command<Result>): Promise<Result> {
  const ambient = context.current;
  const { target, access } = command;
  ambient.scope?.attempt.assertOpen(ambient.callNode);
  target.databaseRef.connection.assertAccepting(true);
  refuseSessionOption(command.options);
  if (access !== 'read') {
    assertWritable(target, ambient);
    noteWrite(ambient);
  }
  const mayBlock = access !== 'read' && ambient.suspended !== undefined && mayBlockOnParent(command, ambient.suspended);
  const scope = scopeFor(target, ambient);
  if (scope !== undefined && target.creation !== undefined) refuseInTransaction(target, scope, false);
  if (scope === undefined) {
    const sending = sendAlone(command, ambient, mayBlock);
    return mayBlock && command.options?.maxTimeMS === undefined ? untilParentIsBlamed(sending) : sending;
  }

  const { tx, attempt } = scope;
  attempt.assertNotDoomed();
  refuseOwnConcerns(command.options);
  if (access === 'read' || command.operation === 'command') refuseSecondaryRead(command.options, tx);
  if (command.documents !== undefined && access !== 'insert')
    tx.claimTurns(attempt, target.namespace?.key, command.documents);
  const job = new TransactionJob(command, scope, ambient.callNode, mayBlock);
  attempt.traffic.noteQueued();
  if (access !== 'read' && target.namespace !== undefined) attempt.writeSet.intend(target.namespace.key);
  const opening = streamsOpening(command);
  if (opening !== undefined) attempt.queue.run(() => opening).catch(() => undefined);
  attempt.queue.push(job);
  return job.result;
}

async function sendAlone<Result>(
  command: Command<Result>,
  ambient: AmbientContext,
  mayBlock: boolean,
): Promise<Result> {
  const { target, keeper, operation } = command;
  const { connection } = target.databaseRef;
  const options = optionsOutside(command, ambient);
  const session = sessionFor(ambient, connection);
  session?.assertOpen();
  const lease = keeper?.lease ?? session?.lease();
  if (keeper !== undefined) keeper.lease = lease;
  if (lease !== undefined) options.session = lease.session;
  // The server would hold the write until the parent's time is up, a minute by default.
  const isBounded = mayBlock && options.maxTimeMS === undefined;
  if (isBounded) options.maxTimeMS = PARENT_PATIENCE_MS;

  connection.countCommand(1);
  try {
    const opening = streamsOpening(command);
    if (opening !== undefined) await opening;
    if (session?.snapshotQueue === undefined && !commandSpan.active) return await command.run(options);
    const run = (): Promise<Result> => runInSession(command, options, session?.snapshotQueue);
    return await (commandSpan.active ? traced(operation, target, undefined, 1, run) : run());
  } catch (error) {
    // A write that ran out of time while it waited for replication is stored, and no lock held it up.
    const isBlocked =
      isBounded && isServerError(error) && error.code === MAX_TIME_EXPIRED && !isWriteConcernError(error);
    const translated = translate(error, target);
    throw isBlocked ? blockedByParent(translated) : translated;
  } finally {
    connection.countCommand(-1);
    if (keeper === undefined) lease?.release();
  }
}

function runInSession<Result>(
  command: Command<Result>,
  options: Document,
  snapshotQueue: CommandQueue | undefined,
): Promise<Result> {
  if (snapshotQueue === undefined) return command.run(options);
  // Any other level, inherited from the client too, would replace the snapshot.
  if (command.access === 'read') options.readConcern = 'snapshot';
  return snapshotQueue.run(() => command.run(options));
}
