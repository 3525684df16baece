import type { Document, ObjectId } from 'mongodb';
import type { Kind } from '../documents.js';

export const LIBRARIES = ['driver', 'driver-als', 'tacit', 'mongoose', 'mongoose-lean', 'mikro-orm', 'papr'] as const;
export const PEERS: readonly LibraryName[] = ['mongoose', 'mongoose-lean', 'mikro-orm', 'papr'];
export type LibraryName = (typeof LIBRARIES)[number];

export const DATABASE = 'tacit_bench';
/** Plain writes wait for no journal, so that the disk does not hide the library's cost. */
export const PLAIN_CONCERN = { w: 1 } as const;
export const TRANSACTION_OPTIONS = { writeConcern: { w: 'majority' } } as const;

/** Reads two accounts, and moves 1 from the first to the second. `onAttempt` is called by each run. */
export type Transfer = (from: ObjectId, to: ObjectId, onAttempt: () => void) => Promise<unknown>;

/** The benchmark's steps, each written as that library's users would write it. */
export interface Library {
  create(kind: Kind, data: Document): Promise<unknown>;
  findById(kind: Kind, id: ObjectId): Promise<Document | null>;
  findOne(kind: Kind, path: string, value: ObjectId): Promise<Document | null>;
  findAll(kind: Kind, limit?: number): Promise<Document[]>;
  /** Stores parsed request bodies, in which a date is still text. */
  importOrders?(bodies: Document[]): Promise<unknown>;
  /** The name of the owner of the `linked` document that refers to `id`, through a join or a relation. */
  findOwnerName(id: ObjectId): Promise<unknown>;
  /** Changes one path of something that `findById` gave, and stores that. */
  update(kind: Kind, loaded: Document, path: string, value: string): Promise<unknown>;
  transfers: { callback: Transfer } & Partial<Record<'manual' | 'together' | 'using', Transfer>>;
  /** Ways to create small documents in one transaction. */
  batches: { usual(data: Document[]): Promise<unknown> } & Partial<
    Record<'insertMany' | 'saveAll', (data: Document[]) => Promise<unknown>>
  >;
}
