import type { Document } from 'mongodb';
import type { EntitySchema } from '../schema/index.js';
import { both, implicitFilterOf } from './filter.js';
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
  readonly select: readonly string[] | undefined;
  readonly include: readonly string[];
  /** The paths that `include` needs loaded. */
  readonly includeKeys: readonly string[];
  readonly lock: boolean;
  readonly withDeleted: boolean;
  readonly options: Document | undefined;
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
  includeKeys: [],
  lock: false,
  withDeleted: false,
  options: undefined,
  failure: undefined,
};

/** `alsoLoad` adds paths to a `select`. */
export function planOf(schema: EntitySchema, state: QueryState, alsoLoad: readonly string[] = []): QueryPlan {
  if (state.failure !== undefined) throw state.failure.error;
  const { include, lock, withDeleted } = state;
  const plan: QueryPlan = {
    filter: both(state.filter, implicitFilterOf(schema, withDeleted) ?? {}),
    include,
    lock,
    withDeleted,
  };
  if (state.sort.length > 0) plan.sort = sortDocument(state.sort);
  if (state.skip !== undefined) plan.skip = state.skip;
  if (state.limit !== undefined) plan.limit = state.limit;
  if (state.options !== undefined) plan.options = state.options;
  if (state.select !== undefined) {
    plan.projection = compileProjection(schema, [...state.select, ...state.includeKeys, ...alsoLoad]);
  }
  return plan;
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
