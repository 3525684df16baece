import type { BulkWriteResult, DeleteResult, Document, UpdateResult } from 'mongodb';
import { fromJSON, type FromJSONOptions, toJSON, type ToJSONOptions, Validation } from '../codec/index.js';
import { connectionSourceOf, assertWritable, type Connected, crud, Stream } from '../gateway/index.js';
import {
  compileId,
  type Filter,
  type IdOf,
  type Input,
  type Path,
  Query,
  type QueryPlan,
  type Update,
  type ValueAt,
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

/** A value that `distinct` gives for the path `P`: the elements of an array count one by one. */
export type DistinctValue<T, P extends string> =
  Exclude<ValueAt<T, P>, undefined> extends infer Value
    ? Value extends readonly (infer Item)[]
      ? Item
      : Value
    : never;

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

  /** A repository of the same model in another collection, database or connection, or with other concerns. */
  within(overrides: RepositoryOverrides): Repository<T> {
    const repository = new Repository(this.#resolver.schema.target as Class<T>);
    repository.#resolver = this.#resolver.within(overrides);
    return repository;
  }

  /** Starts a query that matches every document. */
  query(): Query<T> {
    return (this.#query ??= new Query(new RepositoryExecutor(this.#resolver)));
  }

  /** Starts a query with a filter. */
  where(filter: Filter<T>): Query<T>;
  /** Starts a query for the documents whose `path` equals `value`. */
  where<P extends Path<T>>(path: P, value: WhereValue<T, P>): Query<T>;
  /** Starts a query with a comparison. */
  where<P extends Path<T>, O extends WhereOperator>(path: P, operator: O, value: WhereOperand<T, P, O>): Query<T>;
  where(...args: unknown[]): Query<T> {
    return this.query().where(...(args as [Filter<T>]));
  }

  /** Every match. */
  find(...args: [filter?: Filter<T>, options?: FindOptions<T>]): Promise<T[]> {
    return this.#read('find', filterIn(args), args[1], reads.find) as Promise<T[]>;
  }

  /** The first match, or null. */
  findOne(...args: [filter?: Filter<T>, options?: FindOneOptions<T>]): Promise<T | null> {
    return this.#read('findOne', filterIn(args), args[1], reads.findOne) as Promise<T | null>;
  }

  /** The instance with this id, or null. An ObjectId may be given in hex. */
  findById(id: IdOf<T>, options?: FindOneOptions<T>): Promise<T | null> {
    return this.#resolver.read(async (target) => {
      const stored = compileId(target.schema, id);
      if (options === undefined) return materializeOne(target, await reads.lookUp(target, stored, false));
      return reads.findOne(target, planFor(target.schema, 'findById', { _id: id }, options));
    }) as Promise<T | null>;
  }

  /** How many documents match. */
  count(...args: [filter?: Filter<T>, options?: CountOptions & { skip?: number; limit?: number }]): Promise<number> {
    return this.#read('count', filterIn(args), args[1], reads.count);
  }

  /** Whether any document matches. */
  exists(...args: [filter?: Filter<T>, options?: CountOptions]): Promise<boolean> {
    return this.#read('exists', filterIn(args), args[1], reads.exists);
  }

  /** The different values at `path` among the matches. */
  distinct<P extends Path<T>>(
    path: P,
    ...args: [filter?: Filter<T>, options?: CountOptions]
  ): Promise<DistinctValue<T, P>[]> {
    const values = this.#read('distinct', filterIn(args), args[1], (target, plan) =>
      reads.distinct(target, path, plan),
    );
    return values as Promise<DistinctValue<T, P>[]>;
  }

  /** Runs a pipeline over the model's documents. It is sent as written: use stored names and BSON values. */
  aggregate<Result extends Document = Document>(
    pipeline: readonly Document[],
    options?: AggregateOptions,
  ): Promise<Result[]> {
    return this.#resolver.read((target) => crud.readAll(scopedAggregate(target, pipeline, options))) as Promise<
      Result[]
    >;
  }

  /** As `aggregate`, but fetches a batch at a time as the loop asks for more. */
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

  /** Builds an instance from some of its fields, and inserts it. */
  create(input: Input<T>, options?: WriteOptions): Promise<T> {
    return this.#resolver.write(async (target) => {
      const check = new Validation(target.schema.name);
      const tracked = buildTracked(target, input, check);
      await save([tracked], checked('create', options), [check]);
      return tracked.instance as T;
    });
  }

  /** Builds instances, validates them all, and inserts them with one command. */
  insertMany(inputs: readonly Input<T>[], options?: BulkWriteOptions): Promise<T[]> {
    return this.#resolver.write(async (target) => {
      const checks = Array.from(listOf('insertMany', inputs), () => new Validation(target.schema.name));
      const allTracked = checks.map((check, index) => buildTracked(target, inputs[index], check));
      await save(allTracked, checked('insertMany', options), checks, true);
      return allTracked.map(({ instance }) => instance as T);
    });
  }

  /**
   * The instance with the values in `key`, created with these and `values` if there is none. `key` must hold `_id` or
   * the fields of a unique index, which is what makes racing callers end up with one document.
   */
  findOrCreate(key: Input<T>, values?: Input<T>, options?: WriteOptions): Promise<T> {
    return this.#resolver.write((target) =>
      findOrCreate(target, key, values, checked('findOrCreate', options)),
    ) as Promise<T>;
  }

  /** Inserts a new instance, or sends what differs from what was loaded. With no change it sends nothing. */
  save<Instance extends T>(instance: Instance, options?: WriteOptions): Promise<Instance> {
    noteIfRefused([instance]);
    return trackCall(() => this.#save([instance], checked('save', options), false).then(() => instance));
  }

  /** Validates all the instances, then saves them. Only a transaction makes that all or nothing. */
  saveAll<Instance extends T>(instances: readonly Instance[], options?: WriteOptions): Promise<Instance[]> {
    if (Array.isArray(instances)) noteIfRefused(instances);
    return trackCall(() => {
      const all = [...listOf('saveAll', instances)];
      return this.#save([...new Set(all)], checked('saveAll', options), true).then(() => all);
    });
  }

  /** Deletes the instance's document, or marks it as deleted if the model has `@DeletedAt`. */
  delete(instance: T, options?: RemoveOptions): Promise<void> {
    return trackCall(() => remove(trackedOf(this.#resolver, instance), checked('delete', options)));
  }

  /** Takes the deleted mark off a soft-deleted instance. */
  restore<Instance extends T>(instance: Instance, options?: WriteOptions): Promise<Instance> {
    return trackCall(() =>
      restore(trackedOf(this.#resolver, instance), checked('restore', options)).then(() => instance),
    );
  }

  /** Loads all the instance's fields anew, and drops its unsaved edits. */
  reload<Instance extends T>(instance: Instance): Promise<Instance> {
    return trackCall(() => reload(trackedOf(this.#resolver, instance)).then(() => instance));
  }

  /** Updates the first match. */
  updateOne(filter: Filter<T>, update: Update<T>, options?: UpdateOptions): Promise<UpdateResult> {
    return this.#write('updateOne', filter, options, (target, plan) =>
      runUpdate(target, updating(target, plan, update), 'One'),
    );
  }

  /** Updates every match. */
  updateMany(filter: Filter<T>, update: Update<T>, options?: UpdateOptions): Promise<UpdateResult> {
    return this.#write('updateMany', filter, options, (target, plan) =>
      runUpdate(target, updating(target, plan, update), 'Many'),
    );
  }

  /** Replaces the first match. Its id and creation time stay, and its version moves on. */
  replaceOne(filter: Filter<T>, replacement: Input<T>, options?: ReplaceOptions): Promise<UpdateResult> {
    return this.#write('replaceOne', filter, options, (target, plan) =>
      runUpdate(target, replacing(target.schema, plan, replacement), 'One'),
    );
  }

  /** Deletes the first match, softly if the model has `@DeletedAt`. */
  deleteOne(filter: Filter<T>, options?: DeleteOptions): Promise<DeleteResult> {
    return this.#write('deleteOne', filter, options, (target, plan) => runDelete(target, plan, 'One'));
  }

  /** Deletes every match, softly if the model has `@DeletedAt`. */
  deleteMany(filter: Filter<T>, options?: DeleteOptions): Promise<DeleteResult> {
    return this.#write('deleteMany', filter, options, (target, plan) => runDelete(target, plan, 'Many'));
  }

  /** Updates the first match, and gives it as it was, or as it is with `returnDocument: 'after'`. */
  findOneAndUpdate(
    filter: Filter<T>,
    update: Update<T>,
    options?: UpdateOptions & ModifyOptions<T>,
  ): Promise<T | null> {
    return this.#write('findOneAndUpdate', filter, options, (target, plan) =>
      runModify(target, plan, updating(target, plan, update)),
    ) as Promise<T | null>;
  }

  /** Replaces the first match, and gives it as it was, or as it is with `returnDocument: 'after'`. */
  findOneAndReplace(
    filter: Filter<T>,
    replacement: Input<T>,
    options?: ReplaceOptions & ModifyOptions<T>,
  ): Promise<T | null> {
    return this.#write('findOneAndReplace', filter, options, (target, plan) =>
      runModify(target, plan, replacing(target.schema, plan, replacement)),
    ) as Promise<T | null>;
  }

  /** Deletes the first match, softly if the model has `@DeletedAt`, and gives it. */
  findOneAndDelete(filter: Filter<T>, options?: DeleteOptions & ModifyOptions<T>): Promise<T | null> {
    return this.#write('findOneAndDelete', filter, options, (target, plan) =>
      runModify(target, plan, deleting(target.schema, plan)),
    ) as Promise<T | null>;
  }

  /** Casts and validates several writes, then sends them together. No hook runs. */
  bulkWrite(operations: readonly BulkOperation<T>[], options?: BulkWriteOptions): Promise<BulkWriteResult> {
    return this.#resolver.write((target) => bulkWrite(target, operations, checked('bulkWrite', options)));
  }

  /**
   * The model's changes from now on, as an async iterable. It cannot be opened in a transaction.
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

  /** A new, unsaved instance from a request body. It never sets the id, the version or a hidden field unless told to. */
  fromJSON(json: unknown, options?: FromJSONOptions): T {
    const instance = fromJSON(this.#resolver.schema, json, options);
    noteBuilt(instance);
    return instance as T;
  }

  /** An instance as JSON data, without its hidden fields. */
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
