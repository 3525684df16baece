import type { BulkWriteResult, DeleteResult, Document, UpdateResult } from 'mongodb';
import { fromJSON, type FromJSONOptions, toJSON, type ToJSONOptions, Validation } from '../codec/index.js';
import { connectionSourceOf, assertWritable, type Connected, crud, Stream } from '../gateway/index.js';
import {
  compileId,
  type DistinctValue,
  type Filter,
  type IdOf,
  type Input,
  type Path,
  Query,
  type QueryPlan,
  type Update,
  type WhereOperand,
  type WhereOperator,
  type WhereValue,
} from '../query/index.js';
import { type Class, schemaOf } from '../schema/index.js';
import { trackCall } from '../transaction/index.js';
import { scopedAggregate } from './read/aggregation.js';
import { TargetResolver, type ModelTarget, type RepositoryOverrides } from './target/resolver.js';
import { type BulkOperation, bulkWrite, listOf } from './write/bulk-write.js';
import { RepositoryExecutor } from './query-executor.js';
import { deleting, replacing, runDelete, runUpdate, updating } from './write/filter-writes.js';
import { runModify } from './write/find-and-modify.js';
import { findOrCreate } from './instance/find-or-create.js';
import {
  type AggregateOptions,
  type BulkWriteOptions,
  checked,
  type CountOptions,
  type DeleteOptions,
  type FindOneOptions,
  type FindOptions,
  type Method,
  type ModifyOptions,
  planFor,
  type RemoveOptions,
  type ReplaceOptions,
  type UpdateOptions,
  type WriteOptions,
} from './options.js';
import { materializeOne } from './read/materialize.js';
import * as reads from './read/reads.js';
import { homeOf } from './target/registry.js';
import { reload } from './instance/reload.js';
import { remove, restore } from './instance/remove.js';
import { save } from './instance/save.js';
import { noteBuilt } from './instance/state.js';
import { buildTracked, trackedOf } from './instance/tracked-instance.js';
import { noteIfRefused } from './retry-safety/refused-save.js';
import type { ChangeStream, WatchOptions } from './watch/types.js';
import { watch } from './watch/watch.js';

type PlannedWork<Result> = (target: ModelTarget, plan: QueryPlan) => Promise<Result>;

/** A filter that is left out matches everything, but one that is `undefined` is a mistake. */
function filterIn(args: readonly unknown[]): unknown {
  return args.length === 0 ? {} : args[0];
}

/**
 * Reads and writes one model, in the ambient transaction. Get one from `db.repository(Class)`, or extend it.
 *
 * @example
 * ```ts
 * class Accounts extends Repository<Account> {
 *   constructor() {
 *     super(Account);
 *   }
 *
 *   overdrawn(): Promise<Account[]> {
 *     return this.where('balance', '<', 0).all();
 *   }
 * }
 * ```
 */
export class Repository<T extends object> {
  #resolver: TargetResolver;
  #query: Query<T> | undefined;

  /** Without `database`, it goes where the model's statics go. */
  constructor(model: Class<T>, database?: Connected) {
    const schema = schemaOf(model);
    this.#resolver = new TargetResolver(
      schema,
      database === undefined ? () => homeOf(schema) : connectionSourceOf(database),
    );
  }

  /**
   * A repository of the same model in another collection, database or connection, or with other concerns. Its calls
   * still join the ambient transaction. A write through another `MongoClient` than the transaction's rejects with
   * `FOREIGN_CONNECTION`.
   *
   * @example
   * ```ts
   * const archive = DB.repository(Account).within({ collection: 'closed_accounts' });
   * await archive.create({ number: 1 });
   * ```
   */
  within(overrides: RepositoryOverrides): Repository<T> {
    const repository = new Repository(this.#resolver.schema.target as Class<T>);
    repository.#resolver = this.#resolver.within(overrides);
    return repository;
  }

  /**
   * Starts a {@link Query} that matches every document. Nothing is sent until a terminal such as `all()` is called.
   *
   * @example
   * ```ts
   * const richest = await DB.repository(Account).query().orderBy('balance', 'desc').limit(10).all();
   * ```
   */
  query(): Query<T> {
    return (this.#query ??= new Query(new RepositoryExecutor(this.#resolver)));
  }

  /**
   * Starts a {@link Query} with a filter. Operators go in `trusted()`. A bad filter makes the terminal reject with
   * `INVALID_FILTER`.
   *
   * @example
   * ```ts
   * const empty = await DB.repository(Account).where({ balance: 0 }).all();
   * ```
   */
  where(filter: Filter<T>): Query<T>;
  /**
   * Starts a {@link Query} for the documents whose `path` equals `value`. An `undefined` value makes the terminal
   * reject with `INVALID_FILTER`.
   *
   * @example
   * ```ts
   * const account = await DB.repository(Account).where('number', 1).firstOrFail();
   * ```
   */
  where<P extends Path<T>>(path: P, value: WhereValue<T, P>): Query<T>;
  /**
   * Starts a {@link Query} with a comparison: `=`, `!=`, `<`, `<=`, `>`, `>=`, `in` or `not in`.
   *
   * @example
   * ```ts
   * const overdrawn = await DB.repository(Account).where('balance', '<', 0).all();
   * ```
   */
  where<P extends Path<T>, O extends WhereOperator>(path: P, operator: O, value: WhereOperand<T, P, O>): Query<T>;
  where(...args: unknown[]): Query<T> {
    return this.query().where(...(args as [Filter<T>]));
  }

  /**
   * Loads every matching document as an instance. With no filter, all documents match. Operators go in `trusted()`.
   *
   * Rejects with `INVALID_FILTER` if the filter has `undefined`, an unknown field or a value that cannot be cast.
   * Rejects with `INVALID_STORED_VALUE` if a stored value does not fit its field.
   *
   * @example
   * ```ts
   * const overdrawn = await DB.repository(Account).find({ balance: trusted({ $lt: 0 }) }, { limit: 20 });
   * ```
   */
  find(...args: [filter?: Filter<T>, options?: FindOptions<T>]): Promise<T[]> {
    return this.#read('find', filterIn(args), args[1], reads.find) as Promise<T[]>;
  }

  /**
   * Loads the first matching document, or gives null. Rejects with `INVALID_FILTER` if the filter has `undefined`, an
   * unknown field or a value that cannot be cast.
   *
   * @example
   * ```ts
   * const account = await DB.repository(Account).findOne({ number: 1 });
   * ```
   */
  findOne(...args: [filter?: Filter<T>, options?: FindOneOptions<T>]): Promise<T | null> {
    return this.#read('findOne', filterIn(args), args[1], reads.findOne) as Promise<T | null>;
  }

  /**
   * Loads the document with this id, or gives null. An ObjectId may be given in hex. A malformed id rejects with
   * `INVALID_FILTER`, so for a route's parameter use `query().findOrFail(id)`.
   *
   * @example
   * ```ts
   * const account = await DB.repository(Account).findById('65f1c0ffee0ddba11c0ffee0');
   * ```
   */
  findById(id: IdOf<T>, options?: FindOneOptions<T>): Promise<T | null> {
    return this.#resolver.read(async (target) => {
      const stored = compileId(target.schema, id);
      if (options === undefined) return materializeOne(target, await reads.lookUp(target, stored, false));
      return reads.findOne(target, planFor(target.schema, 'findById', { _id: id }, options));
    }) as Promise<T | null>;
  }

  /**
   * Counts the matching documents on the server. Rejects with `INVALID_FILTER` if the filter has `undefined`, an
   * unknown field or a value that cannot be cast.
   *
   * @example
   * ```ts
   * const empty = await DB.repository(Account).count({ balance: 0 });
   * ```
   */
  count(...args: [filter?: Filter<T>, options?: CountOptions & { skip?: number; limit?: number }]): Promise<number> {
    return this.#read('count', filterIn(args), args[1], reads.count);
  }

  /**
   * Tells whether any document matches, and loads no instance. Rejects with `INVALID_FILTER` if the filter has
   * `undefined`, an unknown field or a value that cannot be cast.
   *
   * @example
   * ```ts
   * const isTaken = await DB.repository(Account).exists({ number: 1 });
   * ```
   */
  exists(...args: [filter?: Filter<T>, options?: CountOptions]): Promise<boolean> {
    return this.#read('exists', filterIn(args), args[1], reads.exists);
  }

  /**
   * The different values at `path` among the matches. The elements of an array count one by one. Rejects with
   * `INVALID_FILTER` for a bad filter.
   *
   * @example
   * ```ts
   * const numbers = await DB.repository(Account).distinct('number', { balance: 0 });
   * ```
   */
  distinct<P extends Path<T>>(
    path: P,
    ...args: [filter?: Filter<T>, options?: CountOptions]
  ): Promise<DistinctValue<T, P>[]> {
    const values = this.#read('distinct', filterIn(args), args[1], (target, plan) =>
      reads.distinct(target, path, plan),
    );
    return values as Promise<DistinctValue<T, P>[]>;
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
   * const [row] = await DB.repository(Account).aggregate<{ total: number }>([
   *   { $group: { _id: null, total: { $sum: '$balance' } } },
   * ]);
   * ```
   */
  aggregate<Result extends Document = Document>(
    pipeline: readonly Document[],
    options?: AggregateOptions,
  ): Promise<Result[]> {
    return this.#resolver.read((target) => crud.readAll(scopedAggregate(target, pipeline, options))) as Promise<
      Result[]
    >;
  }

  /**
   * Runs a pipeline as `aggregate` does, but fetches a batch at a time as the loop asks for more. Leaving the loop
   * closes the cursor.
   *
   * @example
   * ```ts
   * for await (const row of DB.repository(Account).aggregateStream([{ $sort: { balance: 1 } }])) console.log(row);
   * ```
   */
  aggregateStream<Result extends Document = Document>(
    pipeline: readonly Document[],
    options?: AggregateOptions,
  ): AsyncIterableIterator<Result> {
    return new Stream({
      start: async () => {
        const target = this.#resolver.target();
        await target.ready();
        return scopedAggregate(target, pipeline, options);
      },
      convert: (documents) => documents as Result[],
    });
  }

  /**
   * Builds an instance from some of its fields, runs its hooks, and inserts it. The other fields get their defaults.
   * Rejects with `VALIDATION_FAILED` if a value breaks a rule, and with `DUPLICATE_KEY` if a unique index refuses the
   * write.
   *
   * @example
   * ```ts
   * const account = await DB.repository(Account).create({ number: 1, balance: 100 });
   * ```
   */
  create(input: Input<T>, options?: WriteOptions): Promise<T> {
    return this.#resolver.write((target) => {
      const check = new Validation(target.schema.name);
      const tracked = buildTracked(target, input, check);
      return save([tracked], checked('create', options), [check]).then(() => tracked.instance as T);
    });
  }

  /**
   * Builds instances, validates them all, and inserts them together. After `VALIDATION_FAILED`, none is stored. After
   * `DUPLICATE_KEY` outside a transaction, those that were already inserted stay.
   *
   * @example
   * ```ts
   * const accounts = await DB.repository(Account).insertMany([{ number: 1 }, { number: 2 }]);
   * ```
   */
  insertMany(inputs: readonly Input<T>[], options?: BulkWriteOptions): Promise<T[]> {
    return this.#resolver.write(async (target) => {
      const checks = Array.from(listOf('insertMany', inputs), () => new Validation(target.schema.name));
      const allTracked = checks.map((check, index) => buildTracked(target, inputs[index], check));
      await save(allTracked, checked('insertMany', options), checks, true);
      return allTracked.map(({ instance }) => instance as T);
    });
  }

  /**
   * Loads the instance that matches `key`, or creates one from `key` and `values`. Callers that race all get the same
   * document. Rejects with `INVALID_FILTER` unless `key` holds `_id` or all the fields of a unique index, and otherwise
   * fails as `create` does.
   *
   * @example
   * ```ts
   * const account = await DB.repository(Account).findOrCreate({ number: 1 }, { balance: 100 });
   * ```
   */
  findOrCreate(key: Input<T>, values?: Input<T>, options?: WriteOptions): Promise<T> {
    return this.#resolver.write((target) =>
      findOrCreate(target, key, values, checked('findOrCreate', options)),
    ) as Promise<T>;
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
   * await DB.repository(Account).save(account);
   * ```
   */
  save<Instance extends T>(instance: Instance, options?: WriteOptions): Promise<Instance> {
    noteIfRefused([instance]);
    return trackCall(() => this.#save([instance], checked('save', options), false).then(() => instance));
  }

  /**
   * Validates all the instances, then saves them. It fails as `save` does. Only a transaction makes the writes all or
   * nothing.
   *
   * @example
   * ```ts
   * const accounts = await DB.repository(Account).find();
   * for (const account of accounts) account.balance += 1;
   * await DB.repository(Account).saveAll(accounts);
   * ```
   */
  saveAll<Instance extends T>(instances: readonly Instance[], options?: WriteOptions): Promise<Instance[]> {
    if (Array.isArray(instances)) noteIfRefused(instances);
    return trackCall(() => {
      const all = [...listOf('saveAll', instances)];
      return this.#save([...new Set(all)], checked('saveAll', options), true).then(() => all);
    });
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
   * await DB.repository(Account).delete(account);
   * ```
   */
  delete(instance: T, options?: RemoveOptions): Promise<void> {
    return trackCall(() => remove(trackedOf(this.#resolver, instance), checked('delete', options)));
  }

  /**
   * Takes the deleted mark off a soft-deleted instance. Rejects with `INVALID_ARGUMENT` if the model has no
   * `@DeletedAt`, and with `DUPLICATE_KEY` if another document has taken a unique value.
   *
   * @example
   * ```ts
   * const account = await DB.repository(Account).where('number', 1).withDeleted().firstOrFail();
   * await DB.repository(Account).restore(account);
   * ```
   */
  restore<Instance extends T>(instance: Instance, options?: WriteOptions): Promise<Instance> {
    return trackCall(() =>
      restore(trackedOf(this.#resolver, instance), checked('restore', options)).then(() => instance),
    );
  }

  /**
   * Loads all the instance's fields anew, and drops its unsaved edits. Rejects with `NOT_FOUND` if the instance is new
   * or its document has been deleted.
   *
   * @example
   * ```ts
   * await DB.repository(Account).reload(account);
   * ```
   */
  reload<Instance extends T>(instance: Instance): Promise<Instance> {
    return trackCall(() => reload(trackedOf(this.#resolver, instance)).then(() => instance));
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
   * const { matchedCount } = await DB.repository(Account).updateOne({ number: 1 }, { $inc: { balance: 10 } });
   * ```
   */
  updateOne(filter: Filter<T>, update: Update<T>, options?: UpdateOptions): Promise<UpdateResult> {
    return this.#write('updateOne', filter, options, (target, plan) =>
      runUpdate(target, updating(target, plan, update), 'One'),
    );
  }

  /**
   * Updates every match on the server, and runs no hook. Only a transaction makes that all or nothing.
   *
   * Rejects with `INVALID_FILTER` or `INVALID_UPDATE` for a bad argument, with `VALIDATION_FAILED` if a value breaks a
   * rule, and with `DUPLICATE_KEY` if a unique index refuses the write.
   *
   * @example
   * ```ts
   * await DB.repository(Account).updateMany({ balance: trusted({ $lt: 0 }) }, { $inc: { balance: -5 } });
   * ```
   */
  updateMany(filter: Filter<T>, update: Update<T>, options?: UpdateOptions): Promise<UpdateResult> {
    return this.#write('updateMany', filter, options, (target, plan) =>
      runUpdate(target, updating(target, plan, update), 'Many'),
    );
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
   * await DB.repository(Account).replaceOne({ number: 1 }, { number: 1, balance: 0 }, { upsert: true });
   * ```
   */
  replaceOne(filter: Filter<T>, replacement: Input<T>, options?: ReplaceOptions): Promise<UpdateResult> {
    return this.#write('replaceOne', filter, options, (target, plan) =>
      runUpdate(target, replacing(target, plan, replacement), 'One'),
    );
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
   * const { deletedCount } = await DB.repository(Account).deleteOne({ number: 1 });
   * ```
   */
  deleteOne(filter: Filter<T>, options?: DeleteOptions): Promise<DeleteResult> {
    return this.#write('deleteOne', filter, options, (target, plan) => runDelete(target, plan, 'One'));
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
   * const { deletedCount } = await DB.repository(Account).deleteMany({ balance: 0 });
   * ```
   */
  deleteMany(filter: Filter<T>, options?: DeleteOptions): Promise<DeleteResult> {
    return this.#write('deleteMany', filter, options, (target, plan) => runDelete(target, plan, 'Many'));
  }

  /**
   * Updates the first match atomically, and gives the instance as it was, or as it is with `returnDocument: 'after'`.
   * Gives null if nothing matches. It fails as `updateOne` does.
   *
   * @example
   * ```ts
   * const charged = await DB.repository(Account).findOneAndUpdate(
   *   { number: 1, balance: trusted({ $gte: 10 }) },
   *   { $inc: { balance: -10 } },
   *   { returnDocument: 'after' },
   * );
   * ```
   */
  findOneAndUpdate(
    filter: Filter<T>,
    update: Update<T>,
    options?: UpdateOptions & ModifyOptions<T>,
  ): Promise<T | null> {
    return this.#write('findOneAndUpdate', filter, options, (target, plan) =>
      runModify(target, plan, updating(target, plan, update)),
    ) as Promise<T | null>;
  }

  /**
   * Replaces the first match atomically, and gives the instance as it was, or as it is with `returnDocument: 'after'`.
   * Gives null if nothing matches. It fails as `replaceOne` does.
   *
   * @example
   * ```ts
   * const before = await DB.repository(Account).findOneAndReplace({ number: 1 }, { number: 1, balance: 0 });
   * ```
   */
  findOneAndReplace(
    filter: Filter<T>,
    replacement: Input<T>,
    options?: ReplaceOptions & ModifyOptions<T>,
  ): Promise<T | null> {
    return this.#write('findOneAndReplace', filter, options, (target, plan) =>
      runModify(target, plan, replacing(target, plan, replacement)),
    ) as Promise<T | null>;
  }

  /**
   * Deletes the first match atomically, and gives the instance, or null. On a model with `@DeletedAt`, the delete only
   * sets that field, unless `force` is set. It fails as `deleteOne` does.
   *
   * @example
   * ```ts
   * const closed = await DB.repository(Account).findOneAndDelete({ balance: 0 }, { sort: { number: 'asc' } });
   * ```
   */
  findOneAndDelete(filter: Filter<T>, options?: DeleteOptions & ModifyOptions<T>): Promise<T | null> {
    return this.#write('findOneAndDelete', filter, options, (target, plan) =>
      runModify(target, plan, deleting(target.schema, plan)),
    ) as Promise<T | null>;
  }

  /**
   * Casts and validates several writes, then sends them together. No hook runs. Each write fails as its own method
   * does, and only a transaction makes the writes all or nothing.
   *
   * @example
   * ```ts
   * await DB.repository(Account).bulkWrite([
   *   { insertOne: { document: { number: 2 } } },
   *   { updateOne: { filter: { number: 1 }, update: { $inc: { balance: 10 } } } },
   * ]);
   * ```
   */
  bulkWrite(operations: readonly BulkOperation<T>[], options?: BulkWriteOptions): Promise<BulkWriteResult> {
    return this.#resolver.write((target) => bulkWrite(target, operations, checked('bulkWrite', options)));
  }

  /**
   * The model's changes from now on, as an async iterable. Store an event's `resumeToken`, and pass it as `resumeAfter`
   * to go on from there. A stream cannot be opened in a transaction. The loop throws `HISTORY_LOST` if the oplog does
   * not reach back to the token.
   *
   * @example
   * ```ts
   * for await (const change of DB.repository(Account).watch()) {
   *   if (change.operationType === 'insert') console.log(change.fullDocument.number);
   * }
   * ```
   */
  watch(pipeline?: readonly Document[] | WatchOptions, options?: WatchOptions): ChangeStream<T> {
    return watch(this.#resolver, pipeline, options);
  }

  /**
   * Builds a new, unsaved instance from a request body. It ignores the id, the version, timestamps and hidden fields,
   * unless `allow` names them. Throws `VALIDATION_FAILED` for an unknown key, or a value that breaks a rule.
   *
   * @example
   * ```ts
   * const account = DB.repository(Account).fromJSON(JSON.parse('{ "number": 1 }'));
   * await DB.repository(Account).save(account);
   * ```
   */
  fromJSON(json: unknown, options?: FromJSONOptions): T {
    const instance = fromJSON(this.#resolver.schema, json, options);
    noteBuilt(instance);
    return instance as T;
  }

  /**
   * The instance as JSON data, without its hidden fields. Ids and dates become strings.
   *
   * @example
   * ```ts
   * const body = DB.repository(Account).toJSON(account);
   * ```
   */
  toJSON(instance: T, options?: ToJSONOptions): Record<string, unknown> {
    return toJSON(instance, options);
  }

  #read<Result>(
    method: Method,
    filter: unknown,
    options: Document | undefined,
    work: PlannedWork<Result>,
  ): Promise<Result> {
    return this.#resolver.read((target) => work(target, planFor(target.schema, method, filter, options)));
  }

  #write<Result>(
    method: Method,
    filter: unknown,
    options: Document | undefined,
    work: PlannedWork<Result>,
  ): Promise<Result> {
    return this.#resolver.write((target) => work(target, planFor(target.schema, method, filter, options)));
  }

  #save(instances: readonly T[], options: WriteOptions | undefined, isList: boolean): Promise<void> {
    const allTracked = instances.map((instance) => trackedOf(this.#resolver, instance));
    for (const { target } of allTracked) assertWritable(target);
    const syncing = allTracked.find(({ state }) => state.stored === undefined)?.target.ready();
    const write = (): Promise<void> => save(allTracked, options, undefined, isList);
    return syncing?.then(write) ?? write();
  }
}
