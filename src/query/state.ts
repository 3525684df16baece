import type { Document } from 'mongodb';
import { type EntitySchema, schemaOf } from '../schema/index.js';
import type { AppendList } from './append-list.js';
import { both, checkFilterSize, implicitFilterOf } from './filter.js';
import { ownsKey, resolveRelation } from './include.js';
import { OPTION_NAMES, type QueryPlan } from './plan.js';
import { compileProjection } from './projection.js';
import { sortDocument, type SortKey } from './sort.js';
import { suggest } from './suggest.js';
import { invalidArgument, isPlainObject, kindOf, quote } from './values.js';

/** What a builder has been told. Each step is compiled as it is given, so later edits to its arguments do nothing. */
export interface QueryState {
  /** Compiled, without the variant and soft-delete conditions. */
  readonly filter: Document;
  readonly sort: readonly SortKey[];
  readonly skip: number | undefined;
  readonly limit: number | undefined;
  readonly select: AppendList<string> | undefined;
  readonly include: readonly string[];
  /** The queries for those paths of `include` that have one. */
  readonly scopes: ReadonlyMap<string, QueryState>;
  /** The queries for the relations to count, by path. */
  readonly counts: ReadonlyMap<string, QueryState>;
  readonly lock: boolean;
  readonly withDeleted: boolean;
  readonly options: Document | undefined;
  readonly onInvalid: QueryPlan['onInvalid'];
  /** The first step that failed. The terminal rejects with its error. */
  readonly failure: { readonly error: unknown } | undefined;
}

export const INITIAL_STATE: QueryState = {
  filter: Object.freeze({}),
  sort: [],
  skip: undefined,
  limit: undefined,
  select: undefined,
  include: Object.freeze([]),
  scopes: new Map(),
  counts: new Map(),
  lock: false,
  withDeleted: false,
  options: undefined,
  onInvalid: undefined,
  failure: undefined,
};

/** `alsoLoad` adds paths to a `select`. `named` are relations that an enclosing query names below this one. */
export function planOf(
  schema: EntitySchema,
  state: QueryState,
  alsoLoad: readonly string[] = [],
  named: readonly string[] = [],
): QueryPlan {
  if (state.failure !== undefined) throw state.failure.error;
  const { include, lock, withDeleted } = state;
  const plan: QueryPlan = {
    filter: both(state.filter, implicitFilterOf(schema, withDeleted) ?? {}),
    include,
    lock,
    withDeleted,
  };
  checkFilterSize(schema, plan.filter);
  if (state.onInvalid !== undefined) plan.onInvalid = state.onInvalid;
  if (state.sort.length > 0) plan.sort = sortDocument(state.sort);
  if (state.skip !== undefined) plan.skip = state.skip;
  if (state.limit !== undefined) plan.limit = state.limit;
  if (state.options !== undefined) plan.options = state.options;
  if (state.select === undefined && state.scopes.size + state.counts.size === 0) return plan;

  const relations = [...named, ...include, ...state.counts.keys()];
  if (state.scopes.size > 0) plan.scopes = relationPlans(schema, state.scopes, relations);
  if (state.counts.size > 0) plan.counts = relationPlans(schema, state.counts, []);
  if (state.select !== undefined) {
    const keys = relations.flatMap((path) => resolveRelation(schema, path).key ?? []);
    plan.projection = compileProjection(schema, [...state.select, ...keys, ...alsoLoad]);
  }
  return plan;
}

/** The plan of a query with no steps. */
export function planOfAll(schema: EntitySchema): QueryPlan {
  return planOf(schema, INITIAL_STATE);
}

function relationPlans(
  schema: EntitySchema,
  states: ReadonlyMap<string, QueryState>,
  relations: readonly string[],
): Map<string, QueryPlan> {
  const plans = new Map<string, QueryPlan>();
  for (const [path, state] of states) {
    const { relation } = resolveRelation(schema, path);
    const below = relations
      .filter((other) => other.startsWith(`${path}.`))
      .map((other) => other.slice(path.length + 1));
    const plan = planOf(schemaOf(relation.target()), state, ownsKey(relation) ? [] : [relation.key], below);
    // Ties are ordered, so that a limit picks the same documents each time.
    if (plan.sort !== undefined) plan.sort._id ??= state.sort.at(-1)?.direction;
    plans.set(path, plan);
  }
  return plans;
}

export function refuseWindow(state: QueryState, terminal: string, remedy: string): void {
  if (state.skip !== undefined || state.limit !== undefined) {
    throw invalidArgument(`${terminal}() cannot follow skip() or limit(). ${remedy}`);
  }
}

export function wholeNumber(name: string, value: unknown, least: number): number {
  if (typeof value === 'number' && Number.isSafeInteger(value) && value >= least) return value;
  const given = typeof value === 'number' ? value : kindOf(value);
  throw invalidArgument(`${name} got ${given}. Pass a whole number, ${least} or more.`);
}

/** Refuses options that would replace a part of the query, or its session. */
export function checkOptions(options: unknown): Document {
  if (!isPlainObject(options)) throw invalidArgument(`options() got ${kindOf(options)}. Pass an object.`);
  for (const name of Object.keys(options)) {
    if (!(OPTION_NAMES as readonly string[]).includes(name)) {
      throw invalidArgument(`options() does not take ${quote(name)}. ${suggest(name, OPTION_NAMES)}`);
    }
  }
  return options;
}
