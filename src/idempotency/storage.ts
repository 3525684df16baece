import type { Document, ObjectId } from 'mongodb';
import { READ_OPTIONS } from '../codec/index.js';
import { ALL_TENANTS, type Tenant, tenantKey } from '../context/index.js';
import { isServerError } from '../errors/index.js';
import {
  type CollectionTarget,
  type DatabaseRef,
  type IndexRequirement,
  indexSpec,
  isReady,
  makeReady,
  send,
} from '../gateway/index.js';
import { outside } from '../transaction/index.js';

const COLLECTION = 'tacit_idempotency_keys';
export const FORMAT = 1;
const DUPLICATE_KEY = 11000;
const EXPIRY = indexSpec({ expiresAt: 1 }, { name: 'expiry', expireAfterSeconds: 0 });
const INDEXES = { indexes: () => [EXPIRY] };

/** A stored key, as far as a call reads it. docs/idempotency.md describes all its fields. */
export interface KeyRecord {
  readonly v: number;
  /** Names the attempt that stored the key. */
  readonly token?: ObjectId;
  readonly fingerprint?: string | null;
  readonly result?: unknown;
}

/** The document of one key. All times are by the server's clock. */
export class KeyDocument {
  readonly #target: CollectionTarget;
  readonly #filter: Document;

  constructor(databaseRef: DatabaseRef, tenant: Tenant | undefined, key: string) {
    this.#target = { databaseRef, namespace: databaseRef.namespace(COLLECTION), concerns: undefined };
    const owner = tenant === undefined ? null : tenant === ALL_TENANTS || tenantKey(tenant);
    this.#filter = { _id: { key, tenant: owner } };
  }

  /** Creates the collection and its index, which no running transaction could do or see. */
  prepare(): Promise<void> | undefined {
    const requirement: IndexRequirement = { target: this.#target, requiredIndexes: INDEXES };
    return isReady(requirement) ? undefined : outside(() => makeReady([requirement]));
  }

  /**
   * Gives the key's record. If the key is free or has expired, the record is a new one with `token`, and the ambient
   * transaction holds the key's write lock until it ends. A record that stands is only read, and takes no lock.
   */
  claim(token: ObjectId, fingerprint: string | null): Promise<KeyRecord> {
    const isForeign = { $ne: [{ $ifNull: ['$v', FORMAT] }, FORMAT] };
    const stands = { $or: [{ $gt: ['$expiresAt', '$$NOW'] }, isForeign] };
    const fresh = { _id: '$_id', v: FORMAT, token, fingerprint, expiresAt: '$$NOW' };
    const change = [{ $replaceWith: { $cond: [stands, '$$ROOT', fresh] } }];
    return this.#upsert(change, { expiresAt: 0, fences: 0 }, (record) => token.equals(record.token));
  }

  /** Completes a claimed record. `result` is in its stored form. */
  async complete(result: unknown, ttlMS: number): Promise<void> {
    const expiresAt = { $add: ['$$NOW', ttlMS] };
    const fields = result === undefined ? { expiresAt } : { expiresAt, result: { $literal: result } };
    await this.#upsert([{ $set: fields }], { v: 1 });
  }

  /**
   * Writes to the key outside any transaction, and gives the record once a majority has that write. The write must wait
   * for any transaction that has claimed the key, so afterwards an earlier claim is either in the record or can never
   * commit. A read could not show that. Where there is no record, the write leaves one that has already expired.
   */
  fence(maxTimeMS: number): Promise<KeyRecord> {
    const { collection } = this.#target.namespace;
    // An upsert would be one command, but MongoDB 6.0 ignores its time limit while it waits for another's insert.
    const run = async (options: Document): Promise<KeyRecord> => {
      try {
        await collection.insertOne({ ...this.#filter, v: FORMAT, expiresAt: new Date(0), fences: 1 }, options);
        return { v: FORMAT };
      } catch (error) {
        if (!isServerError(error) || error.code !== DUPLICATE_KEY) throw error;
      }
      const own = { ...READ_OPTIONS, projection: { v: 1, token: 1 } };
      const record = await collection.findOneAndUpdate(this.#filter, { $inc: { fences: 1 } }, { ...options, ...own });
      return (record as KeyRecord | null) ?? (await run(options));
    };
    const options = { writeConcern: { w: 'majority' }, maxTimeMS };
    return outside(() => send({ operation: 'findOneAndUpdate', target: this.#target, access: 'write', options, run }));
  }

  #upsert(change: Document[], projection: Document, wrote?: (record: KeyRecord) => boolean): Promise<KeyRecord> {
    const target = this.#target;
    const own = { ...READ_OPTIONS, upsert: true, returnDocument: 'after', projection } as const;
    const run = async (options: Document): Promise<KeyRecord> => {
      const record = await target.namespace.collection.findOneAndUpdate(this.#filter, change, { ...options, ...own });
      return record as unknown as KeyRecord;
    };
    return send({ operation: 'findOneAndUpdate', target, access: 'write', wrote, run });
  }
}
