import type { Document, ObjectId } from 'mongodb';
import { type FromJSONOptions, toJSON, type ToJSONOptions } from '../codec/index.js';
import { rejecting } from '../errors/index.js';
import type { DistinctValue, Filter, Path, Query, WhereOperand, WhereOperator, WhereValue } from '../query/index.js';
import type { Class } from '../schema/index.js';
import type { RepositoryOverrides } from './target/resolver.js';
import type { AggregateOptions, CountOptions, RemoveOptions, WriteOptions } from './options.js';
import { Repository } from './repository.js';
import { noteBuilt } from './instance/state.js';

type Method<T extends object, Name extends keyof Repository<T>> = Repository<T>[Name];
type Args<T extends object, Name extends keyof Repository<T>> = Parameters<Method<T, Name>>;
type Result<T extends object, Name extends keyof Repository<T>> = ReturnType<Repository<T>[Name]>;

const repositories = new WeakMap<Class, Repository<object>>();

function repositoryOf<T extends object>(model: Class<T>): Repository<T> {
  let repository = repositories.get(model) as Repository<T> | undefined;
  if (repository === undefined) {
    repository = new Repository(model);
    repositories.set(model, repository as unknown as Repository<object>);
  }
  return repository;
}

/** A wrongly declared model is a rejection, like any other failure of the call. */
function forward<T extends object, Value>(
  model: Class<T>,
  call: (repository: Repository<T>) => Promise<Value>,
): Promise<Value> {
  return rejecting(() => call(repositoryOf(model)));
}

function classOf<T extends object>(instance: T): Class<T> {
  return instance.constructor as Class<T>;
}

// An interface rather than a field, so that no compiler emits an initialiser for it.
export interface Model<Id = ObjectId> {
  /** An ObjectId that the first save assigns, unless `@Id` says otherwise. */
  _id: Id;
}

/**
 * An optional base class whose statics and instance methods forward to the model's {@link Repository}.
 *
 * @example
 * ```ts
 * @Entity('accounts')
 * class Account extends Model {
 *   @Field(Number) balance = 0;
 * }
 *
 * const account = await Account.create({ balance: 100 });
 * account.balance -= 10;
 * await account.save();
 * ```
 */
// eslint-disable-next-line @typescript-eslint/no-unsafe-declaration-merging, @typescript-eslint/no-unused-vars
export abstract class Model<Id = ObjectId> {
  constructor() {
    noteBuilt(this);
  }

  /**
   * A repository of the same model in another collection, database or connection, or with other concerns. Its calls
   * still join the ambient transaction. A write through another `MongoClient` than the transaction's rejects with
   * `FOREIGN_CONNECTION`.
   *
   * @example
   * ```ts
   * const archive = Account.within({ collection: 'closed_accounts' });
   * await archive.create({ number: 1 });
   * ```
   */
  static within<T extends object>(this: Class<T>, overrides: RepositoryOverrides): Repository<T> {
    return repositoryOf(this).within(overrides);
  }

  /**
   * Starts a {@link Query} that matches every document. Nothing is sent until a terminal such as `all()` is called.
   *
   * @example
   * ```ts
   * const richest = await Account.query().orderBy('balance', 'desc').limit(10).all();
   * ```
   */
  static query<T extends object>(this: Class<T>): Query<T> {
    return repositoryOf(this).query();
  }

  /**
   * Starts a {@link Query} with a filter. Operators go in `trusted()`. A bad filter makes the terminal reject with
   * `INVALID_FILTER`.
   *
   * @example
   * ```ts
   * const empty = await Account.where({ balance: 0 }).all();
   * ```
   */
  static where<T extends object>(this: Class<T>, filter: NoInfer<Filter<T>>): Query<T>;
  /**
   * Starts a {@link Query} for the documents whose `path` equals `value`. An `undefined` value makes the terminal
   * reject with `INVALID_FILTER`.
   *
   * @example
   * ```ts
   * const account = await Account.where('number', 1).firstOrFail();
   * ```
   */
  static where<T extends object, P extends Path<T>>(this: Class<T>, path: P, value: WhereValue<T, P>): Query<T>;
  /**
   * Starts a {@link Query} with a comparison: `=`, `!=`, `<`, `<=`, `>`, `>=`, `in` or `not in`.
   *
   * @example
   * ```ts
   * const overdrawn = await Account.where('balance', '<', 0).all();
   * ```
   */
  static where<T extends object, P extends Path<T>, O extends WhereOperator>(
    this: Class<T>,
    path: P,
    operator: O,
    value: WhereOperand<T, P, O>,
  ): Query<T>;
  static where<T extends object>(this: Class<T>, ...args: unknown[]): Query<T> {
    return repositoryOf(this).where(...(args as [Filter<T>]));
  }

  /**
   * Loads every matching document as an instance. With no filter, all documents match. Operators go in `trusted()`.
   *
   * Rejects with `INVALID_FILTER` if the filter has `undefined`, an unknown field or a value that cannot be cast.
   * Rejects with `INVALID_STORED_VALUE` if a stored value does not fit its field.
   *
   * @example
   * ```ts
   * const overdrawn = await Account.find({ balance: trusted({ $lt: 0 }) }, { limit: 20 });
   * ```
   */
  static find<T extends object>(this: Class<T>, ...args: Args<T, 'find'>): Result<T, 'find'> {
    return forward(this, (repository) => repository.find(...args));
  }

  /**
   * Loads the first matching document, or gives null. Rejects with `INVALID_FILTER` if the filter has `undefined`, an
   * unknown field or a value that cannot be cast.
   *
   * @example
   * ```ts
   * const account = await Account.findOne({ number: 1 });
   * ```
   */
  static findOne<T extends object>(this: Class<T>, ...args: Args<T, 'findOne'>): Result<T, 'findOne'> {
    return forward(this, (repository) => repository.findOne(...args));
  }

  /**
   * Loads the document with this id, or gives null. An ObjectId may be given in hex. A malformed id rejects with
   * `INVALID_FILTER`, so for a route's parameter use `query().findOrFail(id)`.
   *
   * @example
   * ```ts
   * const account = await Account.findById('65f1c0ffee0ddba11c0ffee0');
   * ```
   */
  static findById<T extends object>(this: Class<T>, ...args: Args<T, 'findById'>): Result<T, 'findById'> {
    return forward(this, (repository) => repository.findById(...args));
  }

  /**
   * Counts the matching documents on the server. Rejects with `INVALID_FILTER` if the filter has `undefined`, an
   * unknown field or a value that cannot be cast.
   *
   * @example
   * ```ts
   * const empty = await Account.count({ balance: 0 });
   * ```
   */
  static count<T extends object>(this: Class<T>, ...args: Args<T, 'count'>): Result<T, 'count'> {
    return forward(this, (repository) => repository.count(...args));
  }

  /**
   * Tells whether any document matches, and loads no instance. Rejects with `INVALID_FILTER` if the filter has
   * `undefined`, an unknown field or a value that cannot be cast.
   *
   * @example
   * ```ts
   * const isTaken = await Account.exists({ number: 1 });
   * ```
   */
  static exists<T extends object>(this: Class<T>, ...args: Args<T, 'exists'>): Result<T, 'exists'> {
    return forward(this, (repository) => repository.exists(...args));
  }

  /**
   * Builds an instance from some of its fields, runs its hooks, and inserts it. The other fields get their defaults.
   * Rejects with `VALIDATION_FAILED` if a value breaks a rule, and with `DUPLICATE_KEY` if a unique index refuses the
   * write.
   *
   * @example
   * ```ts
   * const account = await Account.create({ number: 1, balance: 100 });
   * ```
   */
  static create<T extends object>(this: Class<T>, ...args: Args<T, 'create'>): Result<T, 'create'> {
    return forward(this, (repository) => repository.create(...args));
  }

  /**
   * Builds instances, validates them all, and inserts them together. After `VALIDATION_FAILED`, none is stored. After
   * `DUPLICATE_KEY` outside a transaction, those that were already inserted stay.
   *
   * @example
   * ```ts
   * const accounts = await Account.insertMany([{ number: 1 }, { number: 2 }]);
   * ```
   */
  static insertMany<T extends object>(this: Class<T>, ...args: Args<T, 'insertMany'>): Result<T, 'insertMany'> {
    return forward(this, (repository) => repository.insertMany(...args));
  }

  /**
   * Loads the instance that matches `key`, or creates one from `key` and `values`. Callers that race all get the same
   * document. Rejects with `INVALID_FILTER` unless `key` holds `_id` or all the fields of a unique index, and otherwise
   * fails as `create` does.
   *
   * @example
   * ```ts
   * const account = await Account.findOrCreate({ number: 1 }, { balance: 100 });
   * ```
   */
  static findOrCreate<T extends object>(this: Class<T>, ...args: Args<T, 'findOrCreate'>): Result<T, 'findOrCreate'> {
    return forward(this, (repository) => repository.findOrCreate(...args));
  }

  /**
   * Updates the first match on the server, and runs no hook. No match is not an error: read `matchedCount`, or set
   * `upsert`.
   *
   * Rejects with `INVALID_FILTER` or `INVALID_UPDATE` for a bad argument, with `VALIDATION_FAILED` if a value breaks a
   * rule, and with `DUPLICATE_KEY` if a unique index refuses the write.
   *
   * @example
   * ```ts
   * const { matchedCount } = await Account.updateOne({ number: 1 }, { $inc: { balance: 10 } });
   * ```
   */
  static updateOne<T extends object>(this: Class<T>, ...args: Args<T, 'updateOne'>): Result<T, 'updateOne'> {
    return forward(this, (repository) => repository.updateOne(...args));
  }

  /**
   * Updates every match on the server, and runs no hook. Only a transaction makes that all or nothing.
   *
   * Rejects with `INVALID_FILTER` or `INVALID_UPDATE` for a bad argument, with `VALIDATION_FAILED` if a value breaks a
   * rule, and with `DUPLICATE_KEY` if a unique index refuses the write.
   *
   * @example
   * ```ts
   * await Account.updateMany({ balance: trusted({ $lt: 0 }) }, { $inc: { balance: -5 } });
   * ```
   */
  static updateMany<T extends object>(this: Class<T>, ...args: Args<T, 'updateMany'>): Result<T, 'updateMany'> {
    return forward(this, (repository) => repository.updateMany(...args));
  }

  /**
   * Replaces the first match. Fields that are left out get their defaults, and undeclared fields are lost. The id and
   * the creation time stay, and the version moves on.
   *
   * Rejects with `INVALID_FILTER` for a bad filter, with `VALIDATION_FAILED` if a value breaks a rule, and with
   * `DUPLICATE_KEY` if a unique index refuses the write.
   *
   * @example
   * ```ts
   * await Account.replaceOne({ number: 1 }, { number: 1, balance: 0 }, { upsert: true });
   * ```
   */
  static replaceOne<T extends object>(this: Class<T>, ...args: Args<T, 'replaceOne'>): Result<T, 'replaceOne'> {
    return forward(this, (repository) => repository.replaceOne(...args));
  }

  /**
   * Deletes the first match, and runs no hook. On a model with `@DeletedAt`, the delete only sets that field, unless
   * `force` is set. No match is not an error.
   *
   * Rejects with `INVALID_FILTER` for a bad filter, and with `REFERENCE_VIOLATION` if a foreign key restricts the
   * delete.
   *
   * @example
   * ```ts
   * const { deletedCount } = await Account.deleteOne({ number: 1 });
   * ```
   */
  static deleteOne<T extends object>(this: Class<T>, ...args: Args<T, 'deleteOne'>): Result<T, 'deleteOne'> {
    return forward(this, (repository) => repository.deleteOne(...args));
  }

  /**
   * Deletes every match, and runs no hook. On a model with `@DeletedAt`, the delete only sets that field, unless
   * `force` is set.
   *
   * Rejects with `INVALID_FILTER` for a bad filter, and with `REFERENCE_VIOLATION` if a foreign key restricts the
   * delete.
   *
   * @example
   * ```ts
   * const { deletedCount } = await Account.deleteMany({ balance: 0 });
   * ```
   */
  static deleteMany<T extends object>(this: Class<T>, ...args: Args<T, 'deleteMany'>): Result<T, 'deleteMany'> {
    return forward(this, (repository) => repository.deleteMany(...args));
  }

  /**
   * Updates the first match atomically, and gives the instance as it was, or as it is with `returnDocument: 'after'`.
   * Gives null if nothing matches. It fails as `updateOne` does.
   *
   * @example
   * ```ts
   * const charged = await Account.findOneAndUpdate(
   *   { number: 1, balance: trusted({ $gte: 10 }) },
   *   { $inc: { balance: -10 } },
   *   { returnDocument: 'after' },
   * );
   * ```
   */
  static findOneAndUpdate<T extends object>(
    this: Class<T>,
    ...args: Args<T, 'findOneAndUpdate'>
  ): Result<T, 'findOneAndUpdate'> {
    return forward(this, (repository) => repository.findOneAndUpdate(...args));
  }

  /**
   * Replaces the first match atomically, and gives the instance as it was, or as it is with `returnDocument: 'after'`.
   * Gives null if nothing matches. It fails as `replaceOne` does.
   *
   * @example
   * ```ts
   * const before = await Account.findOneAndReplace({ number: 1 }, { number: 1, balance: 0 });
   * ```
   */
  static findOneAndReplace<T extends object>(
    this: Class<T>,
    ...args: Args<T, 'findOneAndReplace'>
  ): Result<T, 'findOneAndReplace'> {
    return forward(this, (repository) => repository.findOneAndReplace(...args));
  }

  /**
   * Deletes the first match atomically, and gives the instance, or null. On a model with `@DeletedAt`, the delete only
   * sets that field, unless `force` is set. It fails as `deleteOne` does.
   *
   * @example
   * ```ts
   * const closed = await Account.findOneAndDelete({ balance: 0 }, { sort: { number: 'asc' } });
   * ```
   */
  static findOneAndDelete<T extends object>(
    this: Class<T>,
    ...args: Args<T, 'findOneAndDelete'>
  ): Result<T, 'findOneAndDelete'> {
    return forward(this, (repository) => repository.findOneAndDelete(...args));
  }

  /**
   * Casts and validates several writes, then sends them together. No hook runs. Each write fails as its own method
   * does, and only a transaction makes the writes all or nothing.
   *
   * @example
   * ```ts
   * await Account.bulkWrite([
   *   { insertOne: { document: { number: 2 } } },
   *   { updateOne: { filter: { number: 1 }, update: { $inc: { balance: 10 } } } },
   * ]);
   * ```
   */
  static bulkWrite<T extends object>(this: Class<T>, ...args: Args<T, 'bulkWrite'>): Result<T, 'bulkWrite'> {
    return forward(this, (repository) => repository.bulkWrite(...args));
  }

  /**
   * Validates all the instances, then saves them. It fails as `save` does. Only a transaction makes the writes all or
   * nothing.
   *
   * @example
   * ```ts
   * const accounts = await Account.find();
   * for (const account of accounts) account.balance += 1;
   * await Account.saveAll(accounts);
   * ```
   */
  static saveAll<T extends object>(
    this: Class<T>,
    instances: readonly NoInfer<T>[],
    options?: WriteOptions,
  ): Promise<T[]> {
    return forward(this, (repository) => repository.saveAll(instances, options));
  }

  /**
   * The different values at `path` among the matches. The elements of an array count one by one. Rejects with
   * `INVALID_FILTER` for a bad filter.
   *
   * @example
   * ```ts
   * const numbers = await Account.distinct('number', { balance: 0 });
   * ```
   */
  static distinct<T extends object, P extends Path<T>>(
    this: Class<T>,
    path: P,
    ...args: [filter?: NoInfer<Filter<T>>, options?: CountOptions]
  ): Promise<DistinctValue<T, P>[]> {
    return forward(this, (repository) => repository.distinct(path, ...args));
  }

  /**
   * Runs a pipeline over the model's documents, and gives plain documents. Tacit limits the input to the model's
   * variant and tenant, and to documents that are not soft-deleted. Nothing is cast, so use stored names and BSON
   * values.
   *
   * In a transaction, `$out` and `$merge` reject with `NOT_ALLOWED_IN_TRANSACTION`.
   *
   * @example
   * ```ts
   * const [row] = await Account.aggregate<{ total: number }>([
   *   { $group: { _id: null, total: { $sum: '$balance' } } },
   * ]);
   * ```
   */
  static aggregate<Row extends Document = Document>(
    this: Class,
    pipeline: readonly Document[],
    options?: AggregateOptions,
  ): Promise<Row[]> {
    return forward(this, (repository) => repository.aggregate<Row>(pipeline, options));
  }

  /**
   * Runs a pipeline as `aggregate` does, but fetches a batch at a time as the loop asks for more. Leaving the loop
   * closes the cursor.
   *
   * @example
   * ```ts
   * for await (const row of Account.aggregateStream([{ $sort: { balance: 1 } }])) console.log(row);
   * ```
   */
  static aggregateStream<Row extends Document = Document>(
    this: Class,
    pipeline: readonly Document[],
    options?: AggregateOptions,
  ): AsyncIterableIterator<Row> {
    return repositoryOf(this).aggregateStream<Row>(pipeline, options);
  }

  /**
   * The model's changes from now on, as an async iterable. Store an event's `resumeToken`, and pass it as `resumeAfter`
   * to go on from there. A stream cannot be opened in a transaction. The loop throws `HISTORY_LOST` if the oplog does
   * not reach back to the token.
   *
   * @example
   * ```ts
   * for await (const change of Account.watch()) {
   *   if (change.operationType === 'insert') console.log(change.fullDocument.number);
   * }
   * ```
   */
  static watch<T extends object>(this: Class<T>, ...args: Args<T, 'watch'>): Result<T, 'watch'> {
    return repositoryOf(this).watch(...args);
  }

  /**
   * Builds a new, unsaved instance from a request body. It ignores the id, the version, timestamps and hidden fields,
   * unless `allow` names them. Throws `VALIDATION_FAILED` for an unknown key, or a value that breaks a rule.
   *
   * @example
   * ```ts
   * const account = Account.fromJSON(JSON.parse('{ "number": 1 }'));
   * await account.save();
   * ```
   */
  static fromJSON<T extends object>(this: Class<T>, json: unknown, options?: FromJSONOptions): T {
    return repositoryOf(this).fromJSON(json, options);
  }

  /**
   * Inserts a new instance, or sends what differs from what was loaded. With no change it sends nothing.
   *
   * Rejects with `VALIDATION_FAILED` if a value breaks a rule, and with `DUPLICATE_KEY` if a unique index refuses the
   * write. Rejects with `STALE_DOCUMENT` if the `@Version` has moved or the edit cannot be merged with another
   * writer's, and with `NOT_FOUND` if the document has been deleted.
   *
   * @example
   * ```ts
   * account.balance -= 10;
   * await account.save();
   * ```
   */
  save(options?: WriteOptions): Promise<this> {
    return forward(classOf(this), (repository) => repository.save(this, options));
  }

  /**
   * Runs the delete hooks, and deletes the instance's document. On a model with `@DeletedAt`, the delete only sets that
   * field, unless `force` is set.
   *
   * Rejects with `NOT_FOUND` if the instance is new or already deleted, with `STALE_DOCUMENT` if the `@Version` has
   * moved, and with `REFERENCE_VIOLATION` if a foreign key restricts the delete.
   *
   * @example
   * ```ts
   * await account.delete();
   * ```
   */
  delete(options?: RemoveOptions): Promise<void> {
    return forward(classOf(this), (repository) => repository.delete(this, options));
  }

  /**
   * Takes the deleted mark off a soft-deleted instance. Rejects with `INVALID_ARGUMENT` if the model has no
   * `@DeletedAt`, and with `DUPLICATE_KEY` if another document has taken a unique value.
   *
   * @example
   * ```ts
   * const account = await Account.where('number', 1).withDeleted().firstOrFail();
   * await account.restore();
   * ```
   */
  restore(options?: WriteOptions): Promise<this> {
    return forward(classOf(this), (repository) => repository.restore(this, options));
  }

  /**
   * Loads all the instance's fields anew, and drops its unsaved edits. Rejects with `NOT_FOUND` if the instance is new
   * or its document has been deleted.
   *
   * @example
   * ```ts
   * await account.reload();
   * ```
   */
  reload(): Promise<this> {
    return forward(classOf(this), (repository) => repository.reload(this));
  }

  /**
   * The instance as JSON data, without its hidden fields. Ids and dates become strings.
   *
   * @example
   * ```ts
   * const body = account.toJSON();
   * ```
   */
  toJSON(options?: ToJSONOptions): Record<string, unknown> {
    return toJSON(this, options);
  }
}
