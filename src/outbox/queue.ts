import { type Document, ObjectId } from 'mongodb';
import { READ_OPTIONS } from '../codec/index.js';
import { messageOf } from '../errors/index.js';
import { type CollectionTarget, crud } from '../gateway/index.js';
import type { Settings } from './options.js';
import { BY_STATE, findAll, KNOWN_FORMATS, fromNow, type StoredMessage } from './storage.js';

/** The lowest id. */
export const HEAD = '0'.repeat(24);
const BY_ID = { hint: '_id_' };
/** A count that was edited by hand must not fail the claim, which would stop the whole topic. */
const ATTEMPTS = { $convert: { input: '$attempts', to: 'int', onError: 0, onNull: 0 } };
const LONGEST_ERROR = 2_000;

export interface Claim {
  readonly messages: readonly StoredMessage[];
  /** The last id that was looked at, if any. */
  readonly last: string | undefined;
  readonly mayHaveMore: boolean;
}

/** One topic's messages, and the moves that a worker makes on them. */
export class Queue {
  readonly target: CollectionTarget;
  readonly topic: string;
  readonly settings: Settings;

  constructor(target: CollectionTarget, topic: string, settings: Settings) {
    this.target = target;
    this.topic = topic;
    this.settings = settings;
  }

  /** The filter for this topic's documents in one state, which `BY_STATE` serves. */
  inState(state: string): Document {
    return { state, topic: this.topic, v: KNOWN_FORMATS };
  }

  /** Leases the first `limit` messages from the id `from` on. Counting the attempt now makes a crash count too. */
  async claim(state: 'ready' | 'suspect', from: string, limit: number): Promise<Claim> {
    const lease = new ObjectId();
    const filter = { ...this.inState(state), _id: { $gte: ObjectId.createFromHexString(from) } };
    const dueAt = fromNow(this.settings.leaseMS);
    const change = [{ $set: { state: 'leased', lease, dueAt, attempts: { $add: [ATTEMPTS, 1] } } }];
    try {
      return await (limit === 1 ? this.#claimOne(filter, change) : this.#claimMany(filter, change, lease, limit));
    } catch (error) {
      // The write may have happened. If undoing it fails too, the lease runs out.
      await this.release(lease, state).catch(() => undefined);
      throw error;
    }
  }

  /** Gives back a claim whose handlers never ran. */
  async release(lease: ObjectId, state: 'ready' | 'suspect'): Promise<void> {
    const change = { $set: { state }, $inc: { attempts: -1 }, $unset: { lease: true, dueAt: true } };
    await crud.update(this.target, 'updateMany', { ...this.inState('leased'), lease }, change, undefined);
  }

  /** Marks messages as delivered, and tells how many of them were still under this lease. */
  acknowledge(lease: ObjectId, ids: readonly ObjectId[]): Promise<number> {
    const expiresAt = fromNow(this.settings.retentionMS);
    return this.#settle(lease, ids, { state: 'delivered', deliveredAt: '$$NOW', expiresAt, dueAt: '$$REMOVE' });
  }

  /** Puts a message off for `pause` milliseconds, or parks it if there is none. False if the lease was gone. */
  async fail({ _id, lease }: StoredMessage, error: unknown, pause: number | undefined): Promise<boolean> {
    const fields =
      pause === undefined
        ? { state: 'parked', parkedAt: '$$NOW', dueAt: '$$REMOVE' }
        : { state: 'delayed', dueAt: fromNow(pause) };
    return (await this.#settle(lease, [_id], { ...fields, error: { $literal: describe(error) } })) === 1;
  }

  async #settle(lease: ObjectId, ids: readonly ObjectId[], fields: Document): Promise<number> {
    const change = [{ $set: { ...fields, lease: '$$REMOVE' } }];
    const result = await (ids.length === 1
      ? crud.update(this.target, 'updateOne', { _id: ids[0], lease }, change, BY_ID)
      : crud.update(this.target, 'updateMany', { _id: { $in: ids }, lease }, change, BY_ID));
    return result.matchedCount;
  }

  async #claimOne(filter: Document, change: Document): Promise<Claim> {
    const options = { sort: { _id: 1 }, hint: BY_STATE.name, returnDocument: 'after', ...READ_OPTIONS };
    const result = await crud.findAndModify(this.target, 'findOneAndUpdate', filter, change, options);
    const message = (result?.value ?? undefined) as StoredMessage | undefined;
    return { messages: message ? [message] : [], last: message?._id.toHexString(), mayHaveMore: message !== undefined };
  }

  async #claimMany(filter: Document, change: Document, lease: ObjectId, limit: number): Promise<Claim> {
    const shape = { sort: { _id: 1 }, limit, batchSize: limit + 1 };
    const found = await findAll(this.target, filter, { ...shape, hint: BY_STATE.name, projection: { _id: 1 } });
    const ids = found.map(({ _id }) => _id as ObjectId);
    const seen = { last: ids.at(-1)?.toHexString(), mayHaveMore: ids.length === limit };
    if (ids.length === 0) return { messages: [], ...seen };
    // Another worker may take some of them first. The topic and the format never change, so they are not tested again.
    const among = { _id: { $in: ids } };
    const untaken = { ...among, state: filter.state as string };
    const { matchedCount } = await crud.update(this.target, 'updateMany', untaken, change, BY_ID);
    const won = matchedCount === 0 ? [] : await findAll(this.target, { ...among, lease }, { ...shape, ...BY_ID });
    return { messages: won as StoredMessage[], ...seen };
  }
}

function describe(error: unknown): string {
  try {
    return messageOf(error).slice(0, LONGEST_ERROR);
  } catch {
    return 'The handler threw a value that has no text.';
  }
}
