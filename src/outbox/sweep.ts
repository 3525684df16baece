import type { Document, ObjectId } from 'mongodb';
import { isServerError, OutboxError } from '../errors/index.js';
import { crud } from '../gateway/index.js';
import type { Queue } from './queue.js';
import { BY_DUE_TIME, BY_STATE, findAll, KNOWN_FORMATS } from './storage.js';

const MAX_TIME_EXPIRED = 50;
const LOCK_PATIENCE_MS = 250;
const ANY_DATE = { $gte: new Date(-8.64e15) };
const ABANDONED = 'The lease ran out: the process died or stalled while the handler ran.';

interface Sweep {
  /** Whether some messages have become ready. */
  readonly hasMoved: boolean;
  readonly hasSuspects: boolean;
  /** The time until the next message falls due. */
  readonly waitMS: number;
}

/** Brings back the messages whose backoff or lease has run out, by the server's clock. */
export async function sweep(queue: Queue): Promise<Sweep> {
  let next = await earliest(queue, { dueAt: ANY_DATE });
  let hasMoved = false;
  if (next !== undefined && next.dueAt <= next.now) {
    hasMoved = await revive(queue, next.now);
    next = await earliest(queue, { dueAt: { $gt: next.now } });
  }
  const first = { hint: BY_STATE.name, limit: 1, projection: { _id: 1 } };
  const suspects = await findAll(queue.target, queue.inState('suspect'), first);
  const waitMS = next === undefined ? Infinity : next.dueAt.getTime() - next.now.getTime();
  return { hasMoved, hasSuspects: suspects.length > 0, waitMS };
}

interface Timed {
  readonly _id: ObjectId;
  readonly dueAt: Date;
  readonly now: Date;
}

async function earliest({ target, topic }: Queue, filter: Document): Promise<Timed | undefined> {
  const options = { hint: BY_DUE_TIME.name, sort: { dueAt: 1 }, limit: 1, projection: { dueAt: 1, now: '$$NOW' } };
  const [first] = await findAll(target, { topic, v: KNOWN_FORMATS, ...filter }, options);
  return first as Timed | undefined;
}

async function revive(queue: Queue, now: Date): Promise<boolean> {
  const { target, topic, settings } = queue;
  const renewals = await findAll(
    target,
    { ...queue.inState('renewal'), expiresAt: { $gt: now } },
    { hint: BY_STATE.name },
  );
  const due = { dueAt: { $lte: now }, lease: { $nin: renewals.flatMap(({ leases }) => leases as ObjectId[]) } };
  const wasLeased = { $eq: ['$state', 'leased'] };
  const freed = { lease: '$$REMOVE', dueAt: '$$REMOVE', error: { $cond: [wasLeased, ABANDONED, '$error'] } };
  const locked: ObjectId[] = [];

  const spent = { state: 'leased', attempts: { $gte: settings.maxAttempts } };
  const parked = await move(queue, { ...due, ...spent }, { ...freed, state: 'parked', parkedAt: now }, locked);
  if (parked > 0) {
    const message = `${parked} of the messages of "${topic}" lost the lease of their last attempt, and are parked.`;
    const remedy = 'See whether the handler ends or blocks its process, then use db.outbox.redrive().';
    target.databaseRef.connection.report(
      new OutboxError({ reason: 'MESSAGE_PARKED', topic, id: undefined }, `${message} ${remedy}`),
    );
  }

  // A crash takes every running handler with it. So that only the culprit is parked, a last attempt starts alone.
  const isSuspect = { $and: [wasLeased, { $gte: ['$attempts', settings.maxAttempts - 1] }] };
  const state = { $cond: [isSuspect, 'suspect', 'ready'] };
  return (await move(queue, { ...due, $nor: [spent] }, { ...freed, state }, locked)) > 0 || locked.length > 0;
}

/** Steps round a message that a dead worker's transaction still locks, as the server takes a minute to end that. */
async function move(queue: Queue, due: Document, fields: Document, locked: ObjectId[]): Promise<number> {
  const options = { hint: BY_DUE_TIME.name, maxTimeMS: LOCK_PATIENCE_MS, writeConcern: { w: 1 } };
  for (;;) {
    const filter = { topic: queue.topic, v: KNOWN_FORMATS, ...due, _id: { $nin: locked } };
    try {
      return (await crud.update(queue.target, 'updateMany', filter, [{ $set: fields }], options)).matchedCount;
    } catch (error) {
      if (!isServerError(error) || error.code !== MAX_TIME_EXPIRED) throw error;
      const obstacle = await earliest(queue, filter);
      if (obstacle === undefined) return 0;
      locked.push(obstacle._id);
    }
  }
}
