import type { Document, ObjectId } from 'mongodb';
import { EMPTY_CONTEXT } from '../context/index.js';
import { checkFunction, checkOptionNames } from '../errors/index.js';
import { type CollectionTarget, type ConnectionSource, crud, databaseRefOf } from '../gateway/index.js';
import { beginCall, context, trackCall } from '../transaction/index.js';
import { assign, endOfOpenTransactions } from './assignments.js';
import type { Handler } from './delivery.js';
import { checkId, checkTopic, checkWhole, settingsOf } from './options.js';
import { decodePayload } from './payload.js';
import { publish } from './publication.js';
import { statsOf } from './stats.js';
import { findAll, KNOWN_FORMATS, outboxIn } from './storage.js';
import { tenantFilter, tenantOf } from './tenancy.js';
import type {
  ConsumeOptions,
  OutboxDelivery,
  OutboxWorker,
  ParkedMessage,
  ParkedOptions,
  PublishOptions,
  TopicStats,
} from './types.js';
import { Worker } from './worker.js';

const PARKED_OPTIONS = new Set(['topic', 'limit', 'after']);
const TOPIC_ONLY = new Set(['topic']);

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

  /**
   * Stores a message with the ambient transaction and tenant, or at once if there is no transaction. Gives its id. A
   * payload that the handler would not get back as it is fails with `INVALID_ARGUMENT`.
   *
   * @example
   * ```ts
   * await DB.outbox.publish('account.opened', { number: 1 });
   * await DB.outbox.publish('account.reminded', { number: 1 }, { delayMS: 86_400_000 });
   * ```
   */
  publish(topic: string, payload?: unknown, options?: PublishOptions): Promise<string> {
    return trackCall(async () => await publish(this.#target(), topic, payload, options));
  }

  /**
   * Starts a worker that hands the topic's messages to `handler`, until its `stop()` or `db.close()`. A message whose
   * handler throws is tried again later, and parked in the end; those errors go to `onError`. Workers of one topic share
   * its messages.
   *
   * @example
   * ```ts
   * await DB.outbox.consume<string>('page.changed', ({ payload, signal }) => fetch(payload, { signal }), {
   *   concurrency: 8,
   *   timeoutMS: 10_000,
   * });
   * ```
   */
  async consume<Payload = unknown>(
    topic: string,
    handler: (message: OutboxDelivery<Payload>) => unknown,
    options: ConsumeOptions = {},
  ): Promise<OutboxWorker> {
    checkFunction('consume', handler);
    const ambient = beginCall();
    const databaseRef = databaseRefOf(this.#connectionSource);
    const [name, settings] = [checkTopic(topic), settingsOf(options)];
    const ending = endOfOpenTransactions(ambient, databaseRef);
    return await context.run({ ...EMPTY_CONTEXT, overrides: ambient.overrides }, async () => {
      const assignments = await assign(databaseRef, name, settings, ambient, ending === undefined);
      databaseRef.connection.assertAccepting(false);
      return new Worker(
        assignments,
        handler as Handler,
        assignments.every((one) => one.isPrepared) ? undefined : ending,
      );
    });
  }

  /**
   * How each topic of the ambient database stands, in the order of their names. It reads every message that is not
   * delivered, and fails only as a read does.
   *
   * @example
   * ```ts
   * for (const { topic, backlog, oldestAgeMS, parked } of await DB.outbox.stats()) {
   *   if (oldestAgeMS > 60_000 || parked > 0) console.warn(topic, backlog, oldestAgeMS, parked);
   * }
   * ```
   */
  stats(): Promise<TopicStats[]> {
    return trackCall(async () => await statsOf(this.#target()));
  }

  /**
   * The messages that have used up their attempts, oldest first.
   *
   * @example
   * ```ts
   * for (const { id, error } of await DB.outbox.parked({ topic: 'account.opened' })) console.log(id, error);
   * ```
   */
  parked<Payload = unknown>(options: ParkedOptions = {}): Promise<ParkedMessage<Payload>[]> {
    return trackCall(async () => {
      checkOptionNames('parked', options, PARKED_OPTIONS);
      const filter: Document = { state: 'parked', v: KNOWN_FORMATS, ...tenantFilter() };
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
        ...('tenant' in message && { tenant: tenantOf(message) }),
      }));
    });
  }

  /**
   * Gives a parked message, or all of a topic's, a fresh set of attempts. Tells how many there were.
   *
   * @example
   * ```ts
   * await DB.outbox.redrive({ topic: 'account.opened' });
   * ```
   */
  redrive(which: string | { topic: string }): Promise<number> {
    return trackCall(async () => {
      const change = { $set: { state: 'ready', attempts: 0 }, $unset: { parkedAt: true, error: true } };
      return (await crud.update(this.#target(), 'updateMany', parkedFilter('redrive', which), change, {})).matchedCount;
    });
  }

  /**
   * Deletes a parked message, or all of a topic's. Tells how many there were.
   *
   * @example
   * ```ts
   * await DB.outbox.discard({ topic: 'account.opened' });
   * ```
   */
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
  if (typeof which !== 'object') return { state: 'parked', v: KNOWN_FORMATS, ...tenantFilter(), _id: checkId(which) };
  checkOptionNames(method, which, TOPIC_ONLY);
  return { state: 'parked', v: KNOWN_FORMATS, ...tenantFilter(), topic: checkTopic(which.topic) };
}
