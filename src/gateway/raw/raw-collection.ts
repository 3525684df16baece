import type * as driver from 'mongodb';
import type { Document, Filter, UpdateFilter, WithId, WithoutId } from 'mongodb';
import type { Concerns } from '../../context/index.js';
import { checkOptionNames } from '../../errors/index.js';
import { trackCall } from '../../transaction/index.js';
import type { CollectionTarget } from '../command.js';
import { checkCollectionName } from '../connection.js';
import * as crud from '../crud.js';
import { aggregateCommand } from '../pipeline.js';
import { type ConnectionSource, concernsOf, databaseRefOf } from '../placement.js';
import { scopeFor } from '../send.js';
import { RawCursor, RawFindCursor } from './raw-cursor.js';
import { createIndex, dropIndex } from './raw-indexes.js';

/** The concerns yield to a transaction's. */
export interface RawCollectionOptions extends Concerns {
  /** Another database than the ambient one. */
  database?: string;
}

/** The driver's options for a call, less the session, which is ambient. */
export type Sessionless<Options> = Omit<Options, 'session'>;

/** The found document, or all that the server said with `includeResultMetadata: true`. */
export type Modified<T, Options> = Options extends { includeResultMetadata: true }
  ? driver.ModifyResult<T>
  : WithId<T> | null;

const OPTION_NAMES = new Set(['database', 'readConcern', 'readPreference', 'writeConcern']);

/**
 * The driver's CRUD on plain documents, in the ambient transaction. Nothing is cast or checked.
 *
 * @example
 * ```ts
 * await DB.transaction(() => DB.collection('audit').insertOne({ at: new Date() }));
 * ```
 */
export class RawCollection<T extends Document = Document> {
  readonly #connectionSource: ConnectionSource;
  readonly #name: string;
  readonly #database: string | undefined;
  readonly #concerns: Concerns | undefined;

  /** @internal */
  constructor(connectionSource: ConnectionSource, name: string, options: RawCollectionOptions = {}) {
    checkOptionNames('A collection', options, OPTION_NAMES);
    this.#connectionSource = connectionSource;
    this.#name = checkCollectionName(name);
    this.#database = options.database;
    this.#concerns = concernsOf(options);
  }

  /**
   * A cursor over the matches. The filter is sent as written, so keep users' objects out of it.
   *
   * @example
   * ```ts
   * const latest = await DB.collection('audit').find({ user: 'ann' }).sort({ at: -1 }).limit(20).toArray();
   * ```
   */
  find(filter: Filter<T> = {}, options?: Sessionless<driver.FindOptions>): RawFindCursor<WithId<T>> {
    return new RawFindCursor(options, (shaped) => crud.findCommand(this.#target(), filter, this.#decoding(shaped)));
  }

  /**
   * The first match, or null. The filter is sent as written, so keep users' objects out of it.
   *
   * @example
   * ```ts
   * const entry = await DB.collection('audit').findOne({ user: 'ann' });
   * ```
   */
  findOne(filter: Filter<T> = {}, options?: Sessionless<driver.FindOneOptions>): Promise<WithId<T> | null> {
    return trackCall(() => crud.findOne(this.#target(), filter, this.#decoding(options)) as Promise<WithId<T> | null>);
  }

  /**
   * A cursor over a pipeline's results. In a transaction, `$out` and `$merge` fail with `NOT_ALLOWED_IN_TRANSACTION`.
   *
   * @example
   * ```ts
   * const perUser = await DB.collection('audit').aggregate([{ $sortByCount: '$user' }]).toArray();
   * ```
   */
  aggregate<Result extends Document = Document>(
    pipeline: readonly Document[] = [],
    options?: Sessionless<driver.AggregateOptions>,
  ): RawCursor<Result> {
    return new RawCursor(() => aggregateCommand(this.#target(), pipeline, this.#decoding(options)));
  }

  /**
   * Counts the matches on the server.
   *
   * @example
   * ```ts
   * const entries = await DB.collection('audit').countDocuments({ user: 'ann' });
   * ```
   */
  countDocuments(filter: Filter<T> = {}, options?: Sessionless<driver.CountDocumentsOptions>): Promise<number> {
    return trackCall(() =>
      crud.read(
        this.#target(),
        'countDocuments',
        options,
        (from, all) => from.countDocuments(filter as Document, all),
        filter,
      ),
    );
  }

  /** The size of the collection, from its metadata. The server refuses it in a transaction. */
  estimatedDocumentCount(options?: Sessionless<driver.EstimatedDocumentCountOptions>): Promise<number> {
    return trackCall(() =>
      crud.read(this.#target(), 'estimatedDocumentCount', options, (from, all) => from.estimatedDocumentCount(all)),
    );
  }

  /** The different values of `key` among the matches. */
  distinct(key: string, filter: Filter<T> = {}, options?: Sessionless<driver.DistinctOptions>): Promise<unknown[]> {
    return trackCall(() =>
      crud.read(
        this.#target(),
        'distinct',
        options,
        (from, all) => from.distinct(key, filter as Document, all),
        filter,
      ),
    );
  }

  /**
   * Inserts a document, and gives it an `_id` if it has none. Rejects with `DUPLICATE_KEY` if a unique index refuses
   * the write.
   *
   * @example
   * ```ts
   * const { insertedId } = await DB.collection('audit').insertOne({ user: 'ann', at: new Date() });
   * ```
   */
  insertOne(
    document: driver.OptionalUnlessRequiredId<T>,
    options?: Sessionless<driver.InsertOneOptions>,
  ): Promise<driver.InsertOneResult<T>> {
    return trackCall(() => crud.insertOne(this.#target(), document, options) as Promise<driver.InsertOneResult<T>>);
  }

  /**
   * Inserts documents. After `DUPLICATE_KEY` outside a transaction, those that were already inserted stay.
   *
   * @example
   * ```ts
   * await DB.collection('audit').insertMany([{ user: 'ann' }, { user: 'bo' }]);
   * ```
   */
  insertMany(
    documents: readonly driver.OptionalUnlessRequiredId<T>[],
    options?: Sessionless<driver.BulkWriteOptions>,
  ): Promise<driver.InsertManyResult<T>> {
    return trackCall(() => crud.insertMany(this.#target(), documents, options) as Promise<driver.InsertManyResult<T>>);
  }

  /**
   * Updates the first match. No match is not an error: read `matchedCount`, or set `upsert`. Rejects with
   * `DUPLICATE_KEY` if a unique index refuses the write.
   *
   * @example
   * ```ts
   * await DB.collection('counters').updateOne({ name: 'invoice' }, { $inc: { n: 1 } }, { upsert: true });
   * ```
   */
  updateOne(
    filter: Filter<T>,
    update: UpdateFilter<T> | Document[],
    options?: Sessionless<driver.UpdateOptions> & { sort?: driver.Sort },
  ): Promise<driver.UpdateResult<T>> {
    return this.#update('updateOne', filter, update, options);
  }

  /**
   * Updates every match. Only a transaction makes that all or nothing. No model's `@Version` or `@UpdatedAt` moves.
   *
   * @example
   * ```ts
   * await DB.collection('accounts').updateMany({ currency: { $exists: false } }, { $set: { currency: 'EUR' } });
   * ```
   */
  updateMany(
    filter: Filter<T>,
    update: UpdateFilter<T> | Document[],
    options?: Sessionless<driver.UpdateOptions>,
  ): Promise<driver.UpdateResult<T>> {
    return this.#update('updateMany', filter, update, options);
  }

  /** Replaces the first match. */
  replaceOne(
    filter: Filter<T>,
    replacement: WithoutId<T>,
    options?: Sessionless<driver.ReplaceOptions>,
  ): Promise<driver.UpdateResult<T>> {
    return this.#update('replaceOne', filter, replacement, options);
  }

  /**
   * Deletes the first match for good, whatever a model declares. No match is not an error.
   *
   * @example
   * ```ts
   * const { deletedCount } = await DB.collection('audit').deleteOne({ user: 'ann' });
   * ```
   */
  deleteOne(filter: Filter<T>, options?: Sessionless<driver.DeleteOptions>): Promise<driver.DeleteResult> {
    return trackCall(() => crud.remove(this.#targetToChange(), 'deleteOne', filter, options));
  }

  /**
   * Deletes every match for good, whatever a model declares. The filter `{}` empties the collection.
   *
   * @example
   * ```ts
   * await DB.collection('audit').deleteMany({ at: { $lt: new Date('2020-01-01') } });
   * ```
   */
  deleteMany(filter: Filter<T>, options?: Sessionless<driver.DeleteOptions>): Promise<driver.DeleteResult> {
    return trackCall(() => crud.remove(this.#targetToChange(), 'deleteMany', filter, options));
  }

  /**
   * Updates the first match atomically, and gives it as it was, or as it is with `returnDocument: 'after'`. Gives null
   * if nothing matches.
   *
   * @example
   * ```ts
   * const counter = await DB.collection('counters').findOneAndUpdate(
   *   { name: 'invoice' },
   *   { $inc: { n: 1 } },
   *   { upsert: true, returnDocument: 'after' },
   * );
   * ```
   */
  findOneAndUpdate<const Options extends Sessionless<driver.FindOneAndUpdateOptions>>(
    filter: Filter<T>,
    update: UpdateFilter<T> | Document[],
    options?: Options,
  ): Promise<Modified<T, Options>> {
    return this.#modify('findOneAndUpdate', filter, update, options);
  }

  /** Replaces the first match, and gives it as it was, or as it is with `returnDocument: 'after'`. */
  findOneAndReplace<const Options extends Sessionless<driver.FindOneAndReplaceOptions>>(
    filter: Filter<T>,
    replacement: WithoutId<T>,
    options?: Options,
  ): Promise<Modified<T, Options>> {
    return this.#modify('findOneAndReplace', filter, replacement, options);
  }

  /** Deletes the first match, and gives it. */
  findOneAndDelete<const Options extends Sessionless<driver.FindOneAndDeleteOptions>>(
    filter: Filter<T>,
    options?: Options,
  ): Promise<Modified<T, Options>> {
    return this.#modify('findOneAndDelete', filter, undefined, options);
  }

  /**
   * Sends several writes together. Only a transaction makes them all or nothing.
   *
   * @example
   * ```ts
   * await DB.collection('audit').bulkWrite([
   *   { insertOne: { document: { user: 'bo' } } },
   *   { deleteMany: { filter: { user: 'ann' } } },
   * ]);
   * ```
   */
  bulkWrite(
    operations: readonly driver.AnyBulkWriteOperation<T>[],
    options?: Sessionless<driver.BulkWriteOptions>,
  ): Promise<driver.BulkWriteResult> {
    return trackCall(() =>
      crud.bulkWrite(this.#targetToChange(), operations as readonly driver.AnyBulkWriteOperation[], options),
    );
  }

  /**
   * Builds an index, and gives its name. The build ends when a majority of the members has the index, unless
   * `commitQuorum` says otherwise. In a transaction the collection must be new and empty, or this fails with
   * `NOT_ALLOWED_IN_TRANSACTION`.
   *
   * @example
   * ```ts
   * await DB.collection('users').createIndex({ email: 1 }, { unique: true });
   * ```
   */
  createIndex(keys: driver.IndexSpecification, options?: Sessionless<driver.CreateIndexesOptions>): Promise<string> {
    return trackCall(() => createIndex(this.#target(), keys, options));
  }

  /**
   * Drops an index, and gives the server's reply. It fails with the server's `IndexNotFound` if there is none of that
   * name, and with `NOT_ALLOWED_IN_TRANSACTION` in a transaction.
   *
   * @example
   * ```ts
   * await DB.collection('users').dropIndex('email_1');
   * ```
   */
  dropIndex(name: string, options?: Sessionless<driver.DropIndexesOptions>): Promise<Document> {
    return trackCall(() => dropIndex(this.#target(), name, options));
  }

  #update(
    operation: Parameters<typeof crud.update>[1],
    filter: Document,
    change: Document,
    options: Document | undefined,
  ): Promise<driver.UpdateResult<T>> {
    return trackCall(
      () => crud.update(this.#targetToChange(), operation, filter, change, options) as Promise<driver.UpdateResult<T>>,
    );
  }

  #modify<Result>(
    operation: Parameters<typeof crud.findAndModify>[1],
    filter: Document,
    change: Document | undefined,
    options: Document | undefined,
  ): Promise<Result> {
    return trackCall(async () => {
      const result = await crud.findAndModify(this.#targetToChange(), operation, filter, change, options);
      return (options?.includeResultMetadata === true ? result : (result?.value ?? null)) as Result;
    });
  }

  /** Documents are decoded as the client asks, though the replies to writes are not. */
  #decoding(options: Document | undefined): Document | undefined {
    const { promoteValues, useBigInt64 } = databaseRefOf(this.#connectionSource).connection.client.bsonOptions;
    return promoteValues === false || useBigInt64 === true ? { promoteValues, useBigInt64, ...options } : options;
  }

  /** For a write that may change or delete stored documents. */
  #targetToChange(): CollectionTarget {
    const target = this.#target();
    scopeFor(target)?.attempt.writeSet.noteRawWrite();
    return target;
  }

  #target(): CollectionTarget {
    const databaseRef = databaseRefOf(this.#connectionSource, this.#database);
    return { databaseRef, namespace: databaseRef.namespace(this.#name), concerns: this.#concerns };
  }
}
