import { BSON, type CreateCollectionOptions, type Document, type Long, type ObjectId } from 'mongodb';
import type { Concerns } from '../context/index.js';
import type { SessionLease } from '../transaction/index.js';
import type { Namespace, DatabaseRef } from './connection.js';

/** What errors may say of a model's documents. */
export interface ErrorFieldNames {
  readonly hasHiddenFields: boolean;
  /** The property path for a stored one, if it is declared. */
  propertyOf(storedPath: string): string | undefined;
}

/** Where a command goes. Without a namespace, it may touch anything in the database. */
export interface Target {
  readonly databaseRef: DatabaseRef;
  readonly namespace: Namespace | undefined;
  /** They yield to a transaction's, unlike a call's own. */
  readonly concerns: Concerns | undefined;
  readonly fieldNames?: ErrorFieldNames;
  /** Set for a capped collection or a time series: the options that it is created with. */
  readonly creation?: Readonly<CreateCollectionOptions> | undefined;
  /** Set for a worker's own commands, which no request has asked for. */
  readonly isBackground?: boolean;
}

export interface CollectionTarget extends Target {
  readonly namespace: Namespace;
}

/** How to send several commands of one kind as one. */
export interface Batcher<Item, Result> {
  readonly operation: string;
  /** Gives a result for each item. */
  run(items: readonly Item[], options: Document, target: CollectionTarget): Promise<Result[]>;
  /** The results of the items before the one that `error` is about, if it is about one. */
  resultsBefore?(error: unknown): Result[] | undefined;
}

export interface BatchPart<Item, Result> {
  readonly batcher: Batcher<Item, Result>;
  readonly group: string;
  readonly document: string;
  readonly item: Item;
}

/** One use of the driver. Nothing else uses the transaction's session until `run` settles. */
export interface Command<Result> {
  readonly operation: string;
  readonly target: Target;
  /** `insert` takes no turns, as nobody can be queueing for a new document. `lock` leaves the data as it was. */
  readonly access: 'read' | 'write' | 'insert' | 'lock';
  /** The call's own options. `run` gets them with the session and the concerns. */
  readonly options?: Document | undefined;
  /** The keys of the documents that it writes, where their ids are known. */
  readonly documents?: readonly string[] | undefined;
  /** A savepoint may call `run` again. So `run` changes nothing in memory, and gives only what the server said. */
  readonly run: (options: Document) => Promise<Result>;
  /** Takes the place of `run` when a savepoint sends the command again. `false` if that cannot be done. */
  readonly resend?: ((options: Document) => Promise<unknown>) | false | undefined;
  /** What `run` sends, if the program may hold those values. A savepoint checks that they have not changed. */
  readonly input?: unknown;
  /** Whether a write that succeeded found something to write. Default: true. */
  wrote?(this: void, result: Result): boolean;
  /** An error inside a result that is passed on as it is, though it has aborted the transaction. */
  errorIn?(result: Result): Error | undefined;
  readonly batch?: BatchPart<unknown, Result> | undefined;
  /** Set by a cursor, which keeps the ambient session's lease from its first command to its last. */
  readonly keeper?: { lease: SessionLease | undefined };
  /** Whether any failure may have changed something, as in code that is not ours. */
  readonly isOpaque?: boolean;
}

/** Equal for ids that the server takes to be equal, whatever their numeric type. */
export function idKey(id: unknown): string {
  if (typeof id === 'string') return `s${id}`;
  if (typeof id === 'number' || typeof id === 'bigint') return `n${id}`;
  const type = (id as { _bsontype?: string } | null)?._bsontype;
  if (type === 'ObjectId') return `o${(id as ObjectId).toHexString()}`;
  if (type === 'Long') return `n${(id as Long).toString()}`;
  return `b${Buffer.from(BSON.serialize({ id })).toString('base64')}`;
}

export function documentKey({ namespace }: CollectionTarget, id: unknown): string {
  return `${namespace.key}/${idKey(id)}`;
}

/** The one `_id` that a filter allows, if it names one. */
export function knownId(filter: Document | undefined): unknown {
  const id: unknown = filter?._id;
  if (typeof id !== 'object' || id === null || '_bsontype' in id || id instanceof Date) return id ?? undefined;
  const [first] = Object.keys(id);
  if (first === '$eq') return (id as Document).$eq;
  return first === undefined || first.startsWith('$') ? undefined : id;
}

export function knownDocuments(target: CollectionTarget, filters: readonly (Document | undefined)[]): string[] {
  return filters
    .map(knownId)
    .filter((id) => id !== undefined)
    .map((id) => documentKey(target, id));
}
