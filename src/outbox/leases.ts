import { ObjectId } from 'mongodb';
import { OutboxError } from '../errors/index.js';
import { crud } from '../gateway/index.js';
import { clearInterval, nextTurn, now, setInterval, sleep } from '../runtime/index.js';
import type { Handling } from './handling.js';
import type { Queue } from './queue.js';
import { findAll, FORMAT, fromNow, type StoredMessage } from './storage.js';

const RETRY_PAUSE_MS = 200;

export function leaseLost(topic: string, id: ObjectId | undefined): OutboxError {
  return new OutboxError(
    { reason: 'LEASE_LOST', topic, id: id?.toHexString() },
    `A worker lost its lease on a message of "${topic}" while the handler ran, so this delivery does not count. ` +
      'Raise leaseMS above the longest time for which the process may be blocked or cut off.',
  );
}

/** The messages that one worker holds: it keeps their leases alive, and records how they end. */
export class Leases {
  readonly held = new Set<Handling>();
  readonly #id = new ObjectId();
  readonly #queue: Queue;
  readonly #report: (error: unknown) => void;
  readonly #timer: NodeJS.Timeout;
  /** The acknowledgements of this turn of the event loop, by lease. */
  readonly #batches = new Map<string, { readonly ids: ObjectId[]; readonly sent: Promise<void> }>();
  #renewing: Promise<void> | undefined;
  #hasRenewed = false;

  constructor(queue: Queue, report: (error: unknown) => void) {
    this.#queue = queue;
    this.#report = report;
    this.#timer = setInterval(() => {
      if (this.held.size === 0 || this.#isCutOff) return;
      this.#renewing ??= this.#renew()
        .then(() => this.#abortLost())
        .catch(report)
        .finally(() => (this.#renewing = undefined));
    }, queue.settings.leaseMS / 3).unref();
  }

  async acknowledge({ _id, lease }: StoredMessage): Promise<void> {
    const key = lease.toHexString();
    let batch = this.#batches.get(key);
    if (batch === undefined) {
      const ids: ObjectId[] = [];
      const sent = nextTurn().then(() => {
        this.#batches.delete(key);
        return this.persist(async (isRepeat) => {
          const count = await this.#queue.acknowledge(lease, ids);
          if (count < ids.length && !isRepeat)
            this.#report(leaseLost(this.#queue.topic, ids.length === 1 ? _id : undefined));
        });
      });
      this.#batches.set(key, (batch = { ids, sent }));
    }
    batch.ids.push(_id);
    await batch.sent;
  }

  /** Repeats a fenced write through an outage, for a lease's length at most. Then the message is delivered again. */
  async persist(write: (isRepeat: boolean) => Promise<void>): Promise<void> {
    const deadline = now() + this.#queue.settings.leaseMS;
    for (let repeats = 0; !this.#isCutOff && now() < deadline; repeats++) {
      try {
        return await write(repeats > 0);
      } catch (error) {
        if (repeats === 0) this.#report(error);
        await sleep(RETRY_PAUSE_MS);
      }
    }
  }

  async end(): Promise<void> {
    clearInterval(this.#timer);
    await this.#renewing;
    if (!this.#hasRenewed || this.#isCutOff) return;
    await crud.remove(this.#queue.target, 'deleteOne', { _id: this.#id }, undefined).catch(this.#report);
  }

  get #isCutOff(): boolean {
    return this.#queue.target.databaseRef.connection.status === 'closed';
  }

  /** Renewals have a document of their own: a write to the message would conflict with a transactional handler's. */
  async #renew(): Promise<void> {
    const { target, topic, settings } = this.#queue;
    const leases = new Map([...this.held].map(({ message: { lease } }) => [lease.toHexString(), lease]));
    const renewal = { v: FORMAT, state: 'renewal', topic: { $literal: topic }, leases: [...leases.values()] };
    const change = [{ $set: { ...renewal, expiresAt: fromNow(settings.leaseMS) } }];
    this.#hasRenewed = true;
    await crud.update(target, 'updateOne', { _id: this.#id }, change, { upsert: true, writeConcern: { w: 1 } });
  }

  /** Tells a handler to stop if its message was taken back while this worker was stalled. */
  async #abortLost(): Promise<void> {
    const { target, topic, settings } = this.#queue;
    const old = [...this.held].filter(({ startedAt }) => now() - startedAt > settings.leaseMS / 2);
    if (old.length === 0) return;
    const filter = { _id: { $in: old.map(({ message }) => message._id) } };
    const found = await findAll(target, filter, { projection: { lease: 1, state: 1, attempts: 1 } });
    const byId = new Map(found.map((stored) => [String(stored._id), stored]));
    for (const handling of old) {
      const { _id, lease, attempts } = handling.message;
      const stored = byId.get(_id.toHexString());
      if (stored === undefined || lease.equals(stored.lease as ObjectId | undefined)) continue;
      const isAcknowledged = stored.state === 'delivered' && stored.attempts === attempts;
      if (!isAcknowledged) handling.abort(leaseLost(topic, _id));
    }
  }
}
