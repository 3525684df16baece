import type { Document, ObjectId } from 'mongodb';
import { EMPTY_CONTEXT } from '../context/index.js';
import { checkFunction, checkOptionNames } from '../errors/index.js';
import {
  type ConnectionSource,
  type Batcher,
  type CollectionTarget,
  crud,
  databaseRefOf,
  send,
} from '../gateway/index.js';
import { beginCall, trackCall, context, nearestOpen, type AmbientContext } from '../transaction/index.js';
import type { Handler } from './delivery.js';
import { checkId, checkTopic, checkWhole, settingsOf } from './options.js';
import { decodePayload, encodePayload } from './payload.js';
import { Queue } from './queue.js';
import { findAll, FORMAT, isPrepared, nextId, outboxIn, prepare, WORKER_CONCERNS } from './storage.js';
import type { ConsumeOptions, OutboxMessage, OutboxWorker, ParkedMessage, ParkedOptions } from './types.js';
import { Worker } from './worker.js';

const PARKED_OPTIONS = new Set(['topic', 'limit', 'after']);
const TOPIC_ONLY = new Set(['topic']);

const inserts: Batcher<Document, unknown> = {
  operation: 'insertMany',
  run: (documents, options, { namespace }) =>
    namespace.collection.insertMany(documents, options).then(() => [...documents]),
};

/**
 * Messages that exist if and only if their transaction commits, and are then delivered at least once.
 *
 * @example
 * ```ts
 * await DB.outbox.consume('account.opened', ({ id, payload }) => console.log(id, payload));
 * await DB.transaction(async () => {
 *   const account = await Account.create({ number: 1 });
 *   await DB.outbox.publish('account.opened', { accountId: account._id });
 * });
 * ```
 */
export class Outbox {
  readonly #connectionSource: ConnectionSource;

  /** @internal */
  constructor(connectionSource: ConnectionSource) {
    this.#connectionSource = connectionSource;
  }

  /** Stores a message with the ambient transaction, or at once if there is none. Gives its id. */
  publish(topic: string, payload?: unknown): Promise<string> {
    return trackCall(async () => {
      const _id = nextId();
      const message: Document = { _id, v: FORMAT, topic: checkTopic(topic), state: 'ready', attempts: 0 };
      if (payload !== undefined) message.payload = encodePayload(payload);
      const target = this.#target();
      const id = _id.toHexString();
      // A first insert creates the collection inside the transaction, which could not see one created beside it.
      await send<unknown>({
        operation: 'insertOne',
        target,
        access: 'insert',
        batch: { batcher: inserts, group: `publish ${target.namespace.key}`, document: id, item: message },
        run: (options) => target.namespace.collection.insertOne(message, options),
      });
      return id;
    });
  }

  /**
   * Starts a worker that hands the topic's messages to `handler`, until its `stop()` or `db.close()`. A message whose
   * handler throws is tried again later, and parked in the end. Workers of one topic share its messages.
   */
  async consume<Payload = unknown>(
    topic: string,
    handler: (message: OutboxMessage<Payload>) => unknown,
    options: ConsumeOptions = {},
  ): Promise<OutboxWorker> {
    checkFunction('consume', handler);
    const ambient = beginCall();
    const databaseRef = databaseRefOf(this.#connectionSource);
    const queue = new Queue(outboxIn(databaseRef, WORKER_CONCERNS), checkTopic(topic), settingsOf(options));
    const ending = endOfOpenTransactions(ambient, queue.target);
    return await context.run({ ...EMPTY_CONTEXT, overrides: ambient.overrides }, async () => {
      const mustWait = ending !== undefined && !(await isPrepared(queue.target));
      if (ending === undefined) await prepare(queue.target);
      databaseRef.connection.assertAccepting(false);
      return new Worker(queue, handler as Handler, mustWait ? ending : undefined);
    });
  }

  /** The messages that have used up their attempts, oldest first. */
  parked<Payload = unknown>(options: ParkedOptions = {}): Promise<ParkedMessage<Payload>[]> {
    return trackCall(async () => {
      checkOptionNames('parked', options, PARKED_OPTIONS);
      const filter: Document = { state: 'parked', v: FORMAT };
      if (options.topic !== undefined) filter.topic = checkTopic(options.topic);
      if (options.after !== undefined) filter._id = { $gt: checkId(options.after) };
      const limit = checkWhole('limit', options.limit ?? 100, 1, 10_000);
      const found = await findAll(this.#target(), filter, { sort: { _id: 1 }, limit });
      return found.map((message) => ({
        id: (message._id as ObjectId).toHexString(),
        topic: message.topic as string,
        payload: decodePayload(message.payload) as Payload,
        attempts: message.attempts as number,
        error: message.error as string,
        parkedAt: message.parkedAt as Date,
      }));
    });
  }

  /** Gives a parked message, or all of a topic's, a fresh set of attempts. Tells how many there were. */
  redrive(which: string | { topic: string }): Promise<number> {
    return trackCall(async () => {
      const change = { $set: { state: 'ready', attempts: 0 }, $unset: { parkedAt: true, error: true } };
      return (await crud.update(this.#target(), 'updateMany', parkedFilter('redrive', which), change, {})).matchedCount;
    });
  }

  /** Deletes a parked message, or all of a topic's. Tells how many there were. */
  discard(which: string | { topic: string }): Promise<number> {
    return trackCall(
      async () => (await crud.remove(this.#target(), 'deleteMany', parkedFilter('discard', which), {})).deletedCount,
    );
  }

  #target(): CollectionTarget {
    return outboxIn(databaseRefOf(this.#connectionSource));
  }
}

function parkedFilter(method: string, which: string | { topic: string }): Document {
  if (typeof which !== 'object') return { state: 'parked', v: FORMAT, _id: checkId(which) };
  checkOptionNames(method, which, TOPIC_ONLY);
  return { state: 'parked', v: FORMAT, topic: checkTopic(which.topic) };
}

/** Creating indexes under the caller's own transaction would wait for its locks, or hide the collection from it. */
function endOfOpenTransactions(ambient: AmbientContext, { databaseRef }: CollectionTarget): Promise<void> | undefined {
  const ends: Promise<void>[] = [];
  for (let scope = nearestOpen(ambient); scope !== undefined; scope = scope.suspended) {
    if (scope.tx.connection.client === databaseRef.connection.client && scope.attempt.traffic.hasQueued)
      ends.push(scope.tx.finished);
  }
  return ends.length === 0 ? undefined : Promise.all(ends).then(() => undefined);
}
