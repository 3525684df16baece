import type { DeleteResult, Document, ExplainVerbosityLike, UpdateResult } from 'mongodb';
import { checkFunction, checkOptionNames, type InvalidStoredValueError, TacitError } from '../errors/index.js';
import { type EntitySchema, schemaOf } from '../schema/index.js';
import { AppendList } from './append-list.js';
import { both, compileId, compileWhere, either, fieldsIn } from './filter.js';
import { checkCountable, type RelationPath, resolveRelation } from './include.js';
import { page } from './page.js';
import { paginate } from './paginate.js';
import { resolvePath } from './path.js';
import type { QueryExecutor, QueryOptions, QueryPlan, RelationPlans } from './plan.js';
import { checkCountScope, describingExecutor } from './relation-scope.js';
import { sortKeys } from './sort.js';
import { INITIAL_STATE, checkOptions, planOf, refuseWindow, wholeNumber, type QueryState } from './state.js';
import { compileSummary, type SummaryOperator } from './summary.js';
import type { Filter, WhereOperand, WhereOperator, WhereValue } from './types/filter.js';
import type { IdOf } from './types/input.js';
import type { Path, SelectPath } from './types/path.js';
import type { Counted, IncludedAs, RelatedAt } from './types/relations.js';
import type {
  Applied,
  IncludePath,
  Included,
  Page,
  PageOptions,
  Paginated,
  PaginateOptions,
  Reselected,
  Sort,
  SortDirection,
} from './types/shape.js';
import type { DistinctValue, ItemAt, Mean, NumericPath, Sum } from './types/summary.js';
import type { TouchOption, Update } from './types/update.js';
import { invalidArgument } from './values.js';

const UPDATE_OPTIONS = new Set(['arrayFilters', 'touch']);
const DELETE_OPTIONS = new Set(['force', 'touch']);
const RESTORE_OPTIONS = new Set(['touch']);

function idOrNothing(schema: EntitySchema, id: unknown): unknown {
  try {
    return compileId(schema, id);
  } catch (error) {
    if (error instanceof TacitError && error.code === 'INVALID_FILTER') return undefined;
    throw error;
  }
}

/**
 * A reusable part of a query, for {@link Query.apply}.
 *
 * @example
 * ```ts
 * const overdrawn: Scope<Account> = (query) => query.where('balance', '<', 0);
 * await Account.query().apply(overdrawn).count();
 * ```
 */
export type Scope<T> = (query: Query<T>) => Query<T>;

/**
 * An immutable query on the model `T` that yields `Result`s. Each step returns a new query, and nothing is sent until
 * a terminal such as `all()` is called. A bad step makes the terminal reject.
 *
 * @example
 * ```ts
 * const richest = await Account.where('balance', '>', 0).orderBy('balance', 'desc').limit(10).all();
 * ```
 */
export class Query<T, Result = T> {
  readonly #executor: QueryExecutor;
  readonly #state: QueryState;

  /** @internal */
  constructor(executor: QueryExecutor, state: QueryState = INITIAL_STATE) {
    this.#executor = executor;
    this.#state = state;
  }

  /** @internal The relations that `include` would load for these arguments. */
  static relationPlans(schema: EntitySchema, parameters: readonly unknown[]): RelationPlans {
    const query = new Query<never>(describingExecutor(schema, 'load')).include(...(parameters as never[]));
    return query.#plan();
  }

  /**
   * Keeps the documents that also match `filter`. A bad filter makes the terminal reject with `INVALID_FILTER`.
   *
   * @example
   * ```ts
   * await Order.query().where({ status: 'open', total: trusted({ $gt: 100 }) }).all();
   * ```
   */
  where(filter: Filter<T>): Query<T, Result>;
  /**
   * Keeps the documents whose `path` equals `value`, or matches the operators in `trusted()`.
   *
   * @example
   * ```ts
   * await Order.query().where('status', 'open').all();
   * ```
   */
  where<P extends Path<T>>(path: P, value: WhereValue<T, P>): Query<T, Result>;
  /**
   * Keeps the documents whose `path` compares with `value` by `=`, `!=`, `<`, `<=`, `>`, `>=`, `in` or `not in`.
   *
   * @example
   * ```ts
   * await Order.where('total', '>', 100).where('status', 'in', ['open', 'paid']).all();
   * ```
   */
  where<P extends Path<T>, O extends WhereOperator>(
    path: P,
    operator: O,
    value: WhereOperand<T, P, O>,
  ): Query<T, Result>;
  where(...parameters: unknown[]): Query<T, Result> {
    return this.#with(({ filter }) => ({ filter: both(filter, compileWhere(this.#executor.schema, parameters)) }));
  }

  /**
   * Matches either all the conditions so far, or `filter`. A later `where` narrows both.
   *
   * @example
   * ```ts
   * await Order.where('status', 'open').orWhere({ total: 0 }).all();
   * ```
   */
  orWhere(filter: Filter<T>): Query<T, Result>;
  /**
   * Matches either all the conditions so far, or this value.
   *
   * @example
   * ```ts
   * await Order.where('status', 'open').orWhere('total', 0).all();
   * ```
   */
  orWhere<P extends Path<T>>(path: P, value: WhereValue<T, P>): Query<T, Result>;
  /**
   * Matches either all the conditions so far, or this comparison.
   *
   * @example
   * ```ts
   * await Order.where('status', 'open').orWhere('total', '>', 100).all();
   * ```
   */
  orWhere<P extends Path<T>, O extends WhereOperator>(
    path: P,
    operator: O,
    value: WhereOperand<T, P, O>,
  ): Query<T, Result>;
  orWhere(...parameters: unknown[]): Query<T, Result> {
    return this.#with(({ filter }) => ({ filter: either(filter, compileWhere(this.#executor.schema, parameters)) }));
  }

  /**
   * Sorts by `path`, ascending by default, or by each key of a `Sort`. A later call orders the ties.
   *
   * @example
   * ```ts
   * await Account.query().orderBy('balance', 'desc').orderBy('number').all();
   * ```
   */
  orderBy(path: Path<T> | Sort<T>, direction: SortDirection = 'asc'): Query<T, Result> {
    const keys = typeof path === 'string' ? [[path, direction]] : path;
    return this.#with(({ sort }) => ({ sort: [...sort, ...sortKeys(this.#executor.schema, keys)] }));
  }

  /**
   * Leaves out the first `count` documents, which the server still has to pass. For long lists, use `page`.
   *
   * @example
   * ```ts
   * await Account.query().orderBy('number').skip(20).limit(10).all();
   * ```
   */
  skip(count: number): Query<T, Result> {
    return this.#with(() => ({ skip: wholeNumber('skip()', count, 0) }));
  }

  /**
   * Yields at most `count` documents. Zero is `INVALID_ARGUMENT`, since MongoDB would read it as no limit.
   *
   * @example
   * ```ts
   * await Account.query().orderBy('balance', 'desc').limit(10).all();
   * ```
   */
  limit(count: number): Query<T, Result> {
    return this.#with(() => ({ limit: wholeNumber('limit()', count, 1) }));
  }

  /**
   * Loads only `_id` and these paths, given one by one or as a list. A later call adds to them. `save()` refuses an
   * edit to a field that was left out.
   *
   * @example
   * ```ts
   * const { name } = await Customer.query().select('name').firstOrFail();
   * ```
   */
  select<P extends SelectPath<T>>(...given: (P | readonly P[])[]): Query<T, Reselected<T, Result, P>> {
    return this.#with(({ select = new AppendList<string>() }) => {
      const paths = given.flat() as string[];
      for (const path of paths) resolvePath(this.#executor.schema, path);
      return { select: select.concat(paths) };
    });
  }

  /**
   * Loads one relation as `scope` narrows, orders and selects it, with one query. Its `skip` and `limit` apply to each
   * owner.
   *
   * @example
   * ```ts
   * await Customer.query()
   *   .include('orders', (orders) => orders.orderBy('_id', 'desc').limit(3))
   *   .all();
   * ```
   */
  include<P extends string, Item>(
    path: IncludePath<T, P>,
    scope: (query: Query<RelatedAt<T, P>>) => Query<RelatedAt<T, P>, Item>,
  ): Query<T, IncludedAs<Result, P, Item>>;
  /**
   * Loads these relations, such as `'customer'` or `'lines.product'`, with one query for each.
   *
   * @example
   * ```ts
   * const order = await Order.query().include('customer').firstOrFail();
   * console.log(order.customer.name);
   * ```
   */
  include<P extends string>(
    ...given: (IncludePath<T, P> | readonly IncludePath<T, P>[])[]
  ): Query<T, Included<Result, P>>;
  include(...given: unknown[]): unknown {
    return this.#with(({ include, scopes }) => {
      const scope = given.length === 2 && typeof given[1] === 'function' ? given[1] : undefined;
      const paths = (scope === undefined ? given.flat() : [given[0]]) as string[];
      const [at] = paths.map((path) => resolveRelation(this.#executor.schema, path));
      const step = { include: [...new Set([...include, ...paths])] };
      if (scope === undefined) return step;
      const scoped = Query.#scoped('include', at!, scope, scopes.get(paths[0]!));
      return { ...step, scopes: new Map(scopes).set(paths[0]!, scoped) };
    });
  }

  /**
   * Counts a relation without loading it, with one query. The count of `orders` is the property `ordersCount`, which
   * `toJSON` shows too. Rejects with `INVALID_ARGUMENT` if the class declares that name.
   *
   * @example
   * ```ts
   * const [customer] = await Customer.query().withCount('orders').all();
   * console.log(customer?.ordersCount);
   * ```
   */
  withCount<P extends string>(path: IncludePath<T, P>, scope?: Scope<RelatedAt<T, P>>): Query<T, Counted<Result, P>> {
    return this.#with(({ counts }) => {
      const at = resolveRelation(this.#executor.schema, path, 'withCount');
      checkCountable(at);
      const scoped = scope === undefined ? INITIAL_STATE : Query.#scoped('withCount', at, scope);
      checkCountScope(scoped);
      return { counts: new Map(counts).set(path, scoped) };
    });
  }

  /**
   * Makes the documents that the query returns conflict with other writers until the transaction ends. Use it when a
   * write depends on documents that are only read. Outside a transaction, the terminal rejects with `NO_TRANSACTION`.
   *
   * @example
   * ```ts
   * await DB.transaction(async () => {
   *   const customer = await Customer.where('name', 'Ann').lockForUpdate().firstOrFail();
   *   await Order.create({ customerId: customer._id });
   * });
   * ```
   */
  lockForUpdate(): Query<T, Result> {
    return this.#with(() => ({ lock: true }));
  }

  /**
   * Passes over the documents that the model cannot load, where the query would reject with `INVALID_STORED_VALUE`.
   * `onError` gets each such error, and is awaited; if it throws, the query rejects. `count` and writes still include
   * those documents.
   *
   * @example
   * ```ts
   * const accounts = await Account.query()
   *   .skipInvalid((error) => console.warn(`Skipped ${String(error.id)} for its ${error.path}`))
   *   .all();
   * ```
   */
  skipInvalid(onError: (error: InvalidStoredValueError) => unknown): Query<T, Result> {
    return this.#with(() => {
      checkFunction('skipInvalid', onError);
      return { onInvalid: (error) => onError(error) };
    });
  }

  /**
   * Also matches soft-deleted documents.
   *
   * @example
   * ```ts
   * const everOpened = await Account.query().withDeleted().count();
   * ```
   */
  withDeleted(): Query<T, Result> {
    return this.#with(() => ({ withDeleted: true }));
  }

  /**
   * Adds the driver's per-call options, such as `collation`, `hint` and `maxTimeMS`. An unknown option makes the
   * terminal reject with `INVALID_ARGUMENT`.
   *
   * @example
   * ```ts
   * await Customer.where('name', 'ann').options({ collation: { locale: 'en', strength: 2 } }).all();
   * ```
   */
  options(options: QueryOptions): Query<T, Result> {
    return this.#with((state) => ({ options: { ...state.options, ...checkOptions(options) } }));
  }

  /**
   * Applies a {@link Scope}. Its conditions form a group, so an `orWhere` inside the scope cannot widen the rest.
   *
   * @example
   * ```ts
   * const overdrawn: Scope<Account> = (query) => query.where('balance', '<', 0);
   * await Account.query().apply(overdrawn).count();
   * ```
   */
  apply<Next = T>(scope: (query: Query<T>) => Query<T, Next>): Query<T, Applied<T, Result, Next>> {
    return this.#with((state) => {
      const start = new Query<T>(this.#executor, { ...state, filter: INITIAL_STATE.filter });
      const scoped: unknown = typeof scope === 'function' ? scope(start) : undefined;
      if (!(scoped instanceof Query) || scoped.#executor !== this.#executor) {
        throw invalidArgument('apply() needs a function that returns a query built from the one it is given.');
      }
      return { ...scoped.#state, filter: both(state.filter, scoped.#state.filter) };
    });
  }

  /**
   * Loads the first match, or gives null. Without `orderBy`, the server decides which match is first.
   *
   * @example
   * ```ts
   * const richest = await Account.query().orderBy('balance', 'desc').first();
   * ```
   */
  first(): Promise<Result | null> {
    return this.#executor.call(() => this.#executor.findOne(this.#plan()) as Promise<Result | null>);
  }

  /**
   * Loads the first match. Rejects with `NOT_FOUND` if there is none.
   *
   * @example
   * ```ts
   * const account = await Account.where('number', 1).firstOrFail();
   * ```
   */
  firstOrFail(): Promise<Result> {
    return this.#executor.call(async () => {
      const found = await this.#executor.findOne(this.#plan());
      if (found !== null) return found as Result;
      const { schema } = this.#executor;
      const fields = fieldsIn(schema, this.#state.filter).join(', ');
      const conditions = fields === '' ? '' : ` for the conditions on ${fields}`;
      throw new TacitError('NOT_FOUND', `No ${schema.name} was found${conditions}. Use first() if there may be none.`);
    });
  }

  /**
   * The match with this id. Rejects with `NOT_FOUND` if there is none, or if the id is malformed, so a route's
   * parameter can be passed as it is.
   *
   * @example
   * ```ts
   * const account = await Account.query().findOrFail('65f1c0ffee0ddba11c0ffee0');
   * ```
   */
  findOrFail(id: IdOf<T> | string): Promise<Result> {
    return this.#executor.call(async () => {
      const { schema } = this.#executor;
      const plan = this.#plan();
      const _id = idOrNothing(schema, id);
      const found =
        _id === undefined ? null : await this.#executor.findOne({ ...plan, filter: both({ _id }, plan.filter) });
      if (found !== null) return found as Result;
      throw new TacitError('NOT_FOUND', `No ${schema.name} has this id. Use findById() if there may be none.`);
    });
  }

  /**
   * Loads every match into an array; `stream` and `page` suit large results. Rejects with the error of the first bad
   * step, or with `INVALID_STORED_VALUE` if a stored value does not fit its field.
   *
   * @example
   * ```ts
   * const overdrawn = await Account.where('balance', '<', 0).all();
   * ```
   */
  all(): Promise<Result[]> {
    return this.#executor.call(() => this.#executor.find(this.#plan()) as Promise<Result[]>);
  }

  /**
   * Counts the matches on the server.
   *
   * @example
   * ```ts
   * const open = await Order.where('status', 'open').count();
   * ```
   */
  count(): Promise<number> {
    return this.#executor.call(() => this.#executor.count(this.#plan()));
  }

  /**
   * Tells whether any document matches, and loads no instance.
   *
   * @example
   * ```ts
   * const isTaken = await Account.where('number', 1).exists();
   * ```
   */
  exists(): Promise<boolean> {
    return this.#executor.call(() => this.#executor.exists(this.#plan()));
  }

  /**
   * The different values at `path` among the matches. The elements of an array count one by one. After `skip` or
   * `limit`, it rejects with `INVALID_ARGUMENT`.
   *
   * @example
   * ```ts
   * const statuses = await Order.query().distinct('status');
   * ```
   */
  distinct<P extends Path<T>>(path: P): Promise<DistinctValue<T, P>[]> {
    return this.#executor.call(() => {
      const plan = this.#plan();
      refuseWindow(this.#state, 'distinct', 'It reads every match: slice its result instead.');
      return this.#executor.distinct(plan, path) as Promise<DistinctValue<T, P>[]>;
    });
  }

  /**
   * The sum of the values that the matches show at `path`, in the field's own type. It is zero if there are none.
   *
   * @example
   * ```ts
   * const owed = await Account.where('balance', '<', 0).sum('balance');
   * ```
   */
  sum<P extends NumericPath<T>>(path: P): Promise<Sum<ItemAt<T, P>>> {
    return this.#summarize('sum', path);
  }

  /**
   * The mean of the values that the matches show at `path`, or null if there are none.
   *
   * @example
   * ```ts
   * const usual = await Order.where('status', 'paid').avg('total');
   * ```
   */
  avg<P extends NumericPath<T>>(path: P): Promise<Mean<ItemAt<T, P>> | null> {
    return this.#summarize('avg', path);
  }

  /**
   * The least value stored at `path` in the matches, or null if there is none.
   *
   * @example
   * ```ts
   * const lowest = await Account.query().min('balance');
   * ```
   */
  min<P extends Path<T>>(path: P): Promise<ItemAt<T, P> | null> {
    return this.#summarize('min', path);
  }

  /**
   * The greatest value stored at `path` in the matches, or null if there is none.
   *
   * @example
   * ```ts
   * const highest = await Account.query().max('balance');
   * ```
   */
  max<P extends Path<T>>(path: P): Promise<ItemAt<T, P> | null> {
    return this.#summarize('max', path);
  }

  /**
   * Yields every match, and fetches a batch at a time as the loop asks for more. Leaving the loop closes the cursor.
   * The loop throws what `all` would reject with.
   *
   * @example
   * ```ts
   * for await (const account of Account.query().stream()) console.log(account.number);
   * ```
   */
  stream(): AsyncIterableIterator<Result> {
    let plan: QueryPlan;
    try {
      plan = this.#plan();
    } catch (error) {
      const failed: AsyncIterableIterator<Result> = {
        next: () => Promise.reject(error),
        [Symbol.asyncIterator]: () => failed,
      };
      return failed;
    }
    return this.#executor.stream(plan) as AsyncIterableIterator<Result>;
  }

  /**
   * The next `size` matches in the query's order, with `_id` ordering the ties. `next` is the cursor for the following
   * page, or null on the last. Rejects with `INVALID_CURSOR` if `after` is damaged or comes from another order, and
   * with `INVALID_ARGUMENT` after `skip` or `limit`.
   *
   * @example
   * ```ts
   * const byBalance = Account.query().orderBy('balance', 'desc');
   * const first = await byBalance.page({ size: 20 });
   * if (first.next !== null) await byBalance.page({ size: 20, after: first.next });
   * ```
   */
  page(options: PageOptions): Promise<Page<Result>> {
    return this.#executor.call(() => page(this.#executor, this.#state, options) as Promise<Page<Result>>);
  }

  /**
   * One numbered page of the matches, and how many there are in all. The numbers may be a query string's text; any
   * that is not a whole number is `INVALID_ARGUMENT`.
   *
   * @example
   * ```ts
   * const { items, total } = await Account.query().orderBy('number').paginate({ size: '20', page: '3' });
   * ```
   */
  paginate(options: PaginateOptions = {}): Promise<Paginated<Result>> {
    return this.#executor.call(() => paginate(this.#executor, this.#state, options) as Promise<Paginated<Result>>);
  }

  /**
   * Updates every match, and runs no hook. `arrayFilters` gives the conditions for `$[name]` paths. It fails as
   * `updateMany` does, and with `INVALID_ARGUMENT` after `skip` or `limit`.
   *
   * @example
   * ```ts
   * await Account.where('balance', '<', 0).update({ $inc: { balance: -5 } });
   * ```
   */
  update(update: Update<T>, options: { arrayFilters?: Document[] } & TouchOption = {}): Promise<UpdateResult> {
    return this.#executor.call(() => {
      const plan = this.#writePlan('update', options, UPDATE_OPTIONS);
      return this.#executor.update(plan, update);
    });
  }

  /**
   * Deletes every match, and runs no hook. On a model with `@DeletedAt`, the delete only sets that field, unless
   * `force` is set. It fails as `deleteMany` does, and with `INVALID_ARGUMENT` after `skip` or `limit`.
   *
   * @example
   * ```ts
   * await Order.where('status', 'cancelled').delete();
   * ```
   */
  delete(options: { force?: boolean } & TouchOption = {}): Promise<DeleteResult> {
    return this.#executor.call(() => {
      const plan = this.#writePlan('delete', options, DELETE_OPTIONS);
      return this.#executor.delete(plan);
    });
  }

  /**
   * Takes the deleted mark off every soft-deleted match. Rejects with `INVALID_ARGUMENT` if the model has no
   * `@DeletedAt`, and with `DUPLICATE_KEY` if another document has taken a unique value.
   *
   * @example
   * ```ts
   * await Account.where('number', 1).restore();
   * ```
   */
  restore(options: TouchOption = {}): Promise<UpdateResult> {
    return this.#executor.call(() =>
      this.#executor.restore(this.withDeleted().#writePlan('restore', options, RESTORE_OPTIONS)),
    );
  }

  /**
   * The server's description of how it runs this query.
   *
   * @example
   * ```ts
   * console.log(await Account.where('number', 1).explain('executionStats'));
   * ```
   */
  explain(verbosity?: ExplainVerbosityLike): Promise<Document> {
    return this.#executor.call(() => this.#executor.explain(this.#plan(), verbosity));
  }

  #with<Next>(step: (state: QueryState) => Partial<QueryState>): Query<T, Next> {
    const state = this.#state;
    if (state.failure !== undefined) return new Query(this.#executor, state);
    try {
      return new Query(this.#executor, { ...state, ...step(state) });
    } catch (error) {
      return new Query(this.#executor, { ...state, failure: { error } });
    }
  }

  /** What `scope` makes of a query on the related model. */
  static #scoped(method: string, { relation }: RelationPath, scope: unknown, start = INITIAL_STATE): QueryState {
    const executor = describingExecutor(schemaOf(relation.target()), method);
    const scoped: unknown =
      typeof scope === 'function' ? (scope as Scope<unknown>)(new Query(executor, start)) : undefined;
    if (!(scoped instanceof Query) || scoped.#executor !== executor) {
      throw invalidArgument(`${method}() needs a function that returns a query built from the one it is given.`);
    }
    if (scoped.#state.failure !== undefined) throw scoped.#state.failure.error;
    return scoped.#state;
  }

  #summarize<Value>(operator: SummaryOperator, path: string): Promise<Value> {
    return this.#executor.call(async () => {
      const plan = this.#plan();
      const summary = compileSummary(this.#executor.schema, plan, operator, path);
      return summary.read(await this.#executor.summarize(plan, summary.pipeline)) as Value;
    });
  }

  #plan(): QueryPlan {
    return planOf(this.#executor.schema, this.#state);
  }

  #writePlan(terminal: string, options: object, known: ReadonlySet<string>): QueryPlan {
    const plan = this.#plan();
    refuseWindow(
      this.#state,
      terminal,
      "It affects every match: find the ids first, then use where('_id', 'in', ids).",
    );
    checkOptionNames(`${terminal}()`, options, known);
    for (const [name, value] of Object.entries(options as Record<string, unknown>)) {
      if (value === undefined) continue;
      if (name !== 'arrayFilters' && typeof value !== 'boolean')
        throw invalidArgument(`The option ${name} of ${terminal}() is not valid. Pass true or false.`);
      plan.options = { ...plan.options, [name]: value };
    }
    return plan;
  }
}
