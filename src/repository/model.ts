import type { Document, ObjectId } from 'mongodb';
import { type FromJSONOptions, toJSON, type ToJSONOptions } from '../codec/index.js';
import type { Filter, Path, Query, WhereOperand, WhereOperator, WhereValue } from '../query/index.js';
import type { Class } from '../schema/index.js';
import type { RepositoryOverrides } from './target/resolver.js';
import type { AggregateOptions, CountOptions, RemoveOptions, WriteOptions } from './options.js';
import { type DistinctValue, Repository } from './repository.js';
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
  try {
    return call(repositoryOf(model));
  } catch (error) {
    return Promise.reject(error);
  }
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
 * An optional base class that forwards to the model's {@link Repository}, which documents each method in full.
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

  /** A repository of this model in another collection, database or connection, or with other concerns. */
  static within<T extends object>(this: Class<T>, overrides: RepositoryOverrides): Repository<T> {
    return repositoryOf(this).within(overrides);
  }

  /** Starts a query that matches every document. */
  static query<T extends object>(this: Class<T>): Query<T> {
    return repositoryOf(this).query();
  }

  /** Starts a query with a filter. */
  static where<T extends object>(this: Class<T>, filter: NoInfer<Filter<T>>): Query<T>;
  /** Starts a query for the documents whose `path` equals `value`. */
  static where<T extends object, P extends Path<T>>(this: Class<T>, path: P, value: WhereValue<T, P>): Query<T>;
  /** Starts a query with a comparison. */
  static where<T extends object, P extends Path<T>, O extends WhereOperator>(
    this: Class<T>,
    path: P,
    operator: O,
    value: WhereOperand<T, P, O>,
  ): Query<T>;
  static where<T extends object>(this: Class<T>, ...args: unknown[]): Query<T> {
    return repositoryOf(this).where(...(args as [Filter<T>]));
  }

  /** Every match. */
  static find<T extends object>(this: Class<T>, ...args: Args<T, 'find'>): Result<T, 'find'> {
    return forward(this, (repository) => repository.find(...args));
  }

  /** The first match, or null. */
  static findOne<T extends object>(this: Class<T>, ...args: Args<T, 'findOne'>): Result<T, 'findOne'> {
    return forward(this, (repository) => repository.findOne(...args));
  }

  /** The instance with this id, or null. */
  static findById<T extends object>(this: Class<T>, ...args: Args<T, 'findById'>): Result<T, 'findById'> {
    return forward(this, (repository) => repository.findById(...args));
  }

  /** How many documents match. */
  static count<T extends object>(this: Class<T>, ...args: Args<T, 'count'>): Result<T, 'count'> {
    return forward(this, (repository) => repository.count(...args));
  }

  /** Whether any document matches. */
  static exists<T extends object>(this: Class<T>, ...args: Args<T, 'exists'>): Result<T, 'exists'> {
    return forward(this, (repository) => repository.exists(...args));
  }

  /** Builds an instance from some of its fields, and inserts it. */
  static create<T extends object>(this: Class<T>, ...args: Args<T, 'create'>): Result<T, 'create'> {
    return forward(this, (repository) => repository.create(...args));
  }

  /** Builds instances, validates them all, and inserts them with one command. */
  static insertMany<T extends object>(this: Class<T>, ...args: Args<T, 'insertMany'>): Result<T, 'insertMany'> {
    return forward(this, (repository) => repository.insertMany(...args));
  }

  /** The instance with a unique key, created if there is none. */
  static findOrCreate<T extends object>(this: Class<T>, ...args: Args<T, 'findOrCreate'>): Result<T, 'findOrCreate'> {
    return forward(this, (repository) => repository.findOrCreate(...args));
  }

  /** Updates the first match. */
  static updateOne<T extends object>(this: Class<T>, ...args: Args<T, 'updateOne'>): Result<T, 'updateOne'> {
    return forward(this, (repository) => repository.updateOne(...args));
  }

  /** Updates every match. */
  static updateMany<T extends object>(this: Class<T>, ...args: Args<T, 'updateMany'>): Result<T, 'updateMany'> {
    return forward(this, (repository) => repository.updateMany(...args));
  }

  /** Replaces the first match. */
  static replaceOne<T extends object>(this: Class<T>, ...args: Args<T, 'replaceOne'>): Result<T, 'replaceOne'> {
    return forward(this, (repository) => repository.replaceOne(...args));
  }

  /** Deletes the first match. */
  static deleteOne<T extends object>(this: Class<T>, ...args: Args<T, 'deleteOne'>): Result<T, 'deleteOne'> {
    return forward(this, (repository) => repository.deleteOne(...args));
  }

  /** Deletes every match. */
  static deleteMany<T extends object>(this: Class<T>, ...args: Args<T, 'deleteMany'>): Result<T, 'deleteMany'> {
    return forward(this, (repository) => repository.deleteMany(...args));
  }

  /** Updates the first match, and gives it. */
  static findOneAndUpdate<T extends object>(
    this: Class<T>,
    ...args: Args<T, 'findOneAndUpdate'>
  ): Result<T, 'findOneAndUpdate'> {
    return forward(this, (repository) => repository.findOneAndUpdate(...args));
  }

  /** Replaces the first match, and gives it. */
  static findOneAndReplace<T extends object>(
    this: Class<T>,
    ...args: Args<T, 'findOneAndReplace'>
  ): Result<T, 'findOneAndReplace'> {
    return forward(this, (repository) => repository.findOneAndReplace(...args));
  }

  /** Deletes the first match, and gives it. */
  static findOneAndDelete<T extends object>(
    this: Class<T>,
    ...args: Args<T, 'findOneAndDelete'>
  ): Result<T, 'findOneAndDelete'> {
    return forward(this, (repository) => repository.findOneAndDelete(...args));
  }

  /** Sends several writes together. */
  static bulkWrite<T extends object>(this: Class<T>, ...args: Args<T, 'bulkWrite'>): Result<T, 'bulkWrite'> {
    return forward(this, (repository) => repository.bulkWrite(...args));
  }

  /** Validates all the instances, then saves them. */
  static saveAll<T extends object>(
    this: Class<T>,
    instances: readonly NoInfer<T>[],
    options?: WriteOptions,
  ): Promise<T[]> {
    return forward(this, (repository) => repository.saveAll(instances, options));
  }

  /** The different values at `path` among the matches. */
  static distinct<T extends object, P extends Path<T>>(
    this: Class<T>,
    path: P,
    ...args: [filter?: NoInfer<Filter<T>>, options?: CountOptions]
  ): Promise<DistinctValue<T, P>[]> {
    return forward(this, (repository) => repository.distinct(path, ...args));
  }

  /** Runs a pipeline over the model's documents. */
  static aggregate<Row extends Document = Document>(
    this: Class,
    pipeline: readonly Document[],
    options?: AggregateOptions,
  ): Promise<Row[]> {
    return forward(this, (repository) => repository.aggregate<Row>(pipeline, options));
  }

  /** As `aggregate`, but fetches a batch at a time. */
  static aggregateStream<Row extends Document = Document>(
    this: Class,
    pipeline: readonly Document[],
    options?: AggregateOptions,
  ): AsyncIterableIterator<Row> {
    return repositoryOf(this).aggregateStream<Row>(pipeline, options);
  }

  /** The model's changes from now on. */
  static watch<T extends object>(this: Class<T>, ...args: Args<T, 'watch'>): Result<T, 'watch'> {
    return repositoryOf(this).watch(...args);
  }

  /** A new, unsaved instance from a request body. */
  static fromJSON<T extends object>(this: Class<T>, json: unknown, options?: FromJSONOptions): T {
    return repositoryOf(this).fromJSON(json, options);
  }

  /** Inserts a new instance, or sends what differs from what was loaded. */
  save(options?: WriteOptions): Promise<this> {
    return forward(classOf(this), (repository) => repository.save(this, options));
  }

  /** Deletes the document, or marks it as deleted if the model has `@DeletedAt`. */
  delete(options?: RemoveOptions): Promise<void> {
    return forward(classOf(this), (repository) => repository.delete(this, options));
  }

  /** Takes the deleted mark off. */
  restore(options?: WriteOptions): Promise<this> {
    return forward(classOf(this), (repository) => repository.restore(this, options));
  }

  /** Loads all fields anew, and drops unsaved edits. */
  reload(): Promise<this> {
    return forward(classOf(this), (repository) => repository.reload(this));
  }

  /** The instance as JSON data, without its hidden fields. */
  toJSON(options?: ToJSONOptions): Record<string, unknown> {
    return toJSON(this, options);
  }
}
