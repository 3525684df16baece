import { randomInt } from 'node:crypto';
import { type Document, ObjectId } from 'mongodb';
import { READ_OPTIONS } from '../codec/index.js';
import type { Concerns, TenantValue } from '../context/index.js';
import {
  type CollectionTarget,
  compareIndexes,
  crud,
  indexSpec,
  listIndexes,
  makeReady,
  type DatabaseRef,
} from '../gateway/index.js';
import { wallClock } from '../runtime/index.js';

export const COLLECTION = 'tacit_outbox';
export const FORMAT = 1;
/** Format 1 with a tenant. A worker that knows no tenants would run the handler with none, so it must not see these. */
export const FORMAT_WITH_TENANT = 1.1;
/** Every query names them, which leaves the documents of a later release alone. */
export const KNOWN_FORMATS = { $in: [FORMAT, FORMAT_WITH_TENANT] };

/** A stored message, as far as a worker reads it. docs/outbox.md describes all its fields. */
export interface StoredMessage {
  readonly _id: ObjectId;
  readonly topic: string;
  readonly payload?: unknown;
  readonly attempts: number;
  /** The fencing token: new for each claim, and named by every write that settles the message. */
  readonly lease: ObjectId;
  /** When that lease runs out, unless it is renewed. */
  readonly dueAt: Date;
  readonly notBefore?: Date;
  readonly tenant?: TenantValue;
  readonly allTenants?: boolean;
  readonly headers?: Readonly<Record<string, string>>;
}

export const BY_STATE = indexSpec({ state: 1, topic: 1, v: 1, _id: 1 }, { name: 'by_state' });
export const BY_DUE_TIME = indexSpec(
  { topic: 1, v: 1, dueAt: 1 },
  { name: 'by_due_time', partialFilterExpression: { dueAt: { $exists: true } } },
);
const EXPIRY = indexSpec({ expiresAt: 1 }, { name: 'expiry', sparse: true, expireAfterSeconds: 0 });
const INDEXES = [BY_STATE, BY_DUE_TIME, EXPIRY];

/** Once a majority has a claim, it has the commit before it too, and no failover can take the message back. */
export const WORKER_CONCERNS = {
  readConcern: 'local',
  readPreference: 'primary',
  writeConcern: { w: 'majority' },
} as const satisfies Concerns;

export function outboxIn(databaseRef: DatabaseRef): CollectionTarget {
  return { databaseRef, namespace: databaseRef.namespace(COLLECTION), concerns: undefined };
}

export function workerOutboxIn(databaseRef: DatabaseRef): CollectionTarget {
  return { ...outboxIn(databaseRef), concerns: WORKER_CONCERNS, isBackground: true };
}

/** Asks the server each time, with a layout of its own, since the collection may have been dropped. */
export function prepare(target: CollectionTarget): Promise<void> {
  return makeReady([{ target, requiredIndexes: { areHinted: true, indexes: () => INDEXES } }]);
}

export async function isPrepared({ namespace }: CollectionTarget): Promise<boolean> {
  const existing = await listIndexes(namespace.collection);
  if (!Array.isArray(existing)) return false;
  const { missing, matched } = compareIndexes(INDEXES, existing);
  return missing.length === 0 && !matched.some(({ build }) => build === 'running');
}

export function findAll(target: CollectionTarget, filter: Document, options: Document): Promise<Document[]> {
  return crud.readAll(crud.findCommand(target, filter, { ...options, ...READ_OPTIONS }));
}

/** A time by the server's clock, for an update pipeline. */
export function fromNow(milliseconds: number): Document {
  return { $add: ['$$NOW', Math.ceil(milliseconds)] };
}

let lastId = 0n;

/** Seconds, milliseconds, then random bits. Unlike the driver's ids, whose counter wraps, a process's always rise. */
export function nextId(): ObjectId {
  const now = BigInt(wallClock());
  const fresh = ((now / 1000n) << 64n) | ((now % 1000n) << 54n) | (BigInt(randomInt(2 ** 48 - 1)) << 6n);
  lastId = fresh > lastId ? fresh : lastId + 1n;
  return ObjectId.createFromHexString(lastId.toString(16).padStart(24, '0'));
}

/** From when a message has been waiting: the time in its id, by its publisher's clock, or else when it fell due. */
export function readySince({ _id, notBefore }: Pick<StoredMessage, '_id' | 'notBefore'>): number {
  const hex = _id.toHexString();
  const publishedAt = parseInt(hex.slice(0, 8), 16) * 1000 + Math.min(parseInt(hex.slice(8, 11), 16) >> 2, 999);
  return notBefore?.getTime() ?? publishedAt;
}
