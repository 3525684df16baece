import type * as driver from 'mongodb';
import type { Document } from 'mongodb';
import { checkOptionNames, TacitError } from '../errors/index.js';
import { refuseSessionOption } from '../gateway/index.js';
import {
  compileFilter,
  compileProjection,
  compileSort,
  OPTION_NAMES,
  type Projection,
  type QueryOptions,
  type QueryPlan,
  type Sort,
  type TouchOption,
  wholeNumber,
} from '../query/index.js';
import type { EntitySchema } from '../schema/index.js';

interface Visibility {
  /** Also matches soft-deleted documents. */
  withDeleted?: boolean;
}

interface Shaping<T> {
  sort?: Sort<T>;
  projection?: Projection<T>;
}

/** The options of `findOne` and `findById`. */
export interface FindOneOptions<T> extends QueryOptions, Visibility, Shaping<T> {
  skip?: number;
}

/** The options of `find`. */
export interface FindOptions<T> extends FindOneOptions<T> {
  limit?: number;
}

/** The options of `count`, `exists` and `distinct`. */
export interface CountOptions extends QueryOptions, Visibility {}

/** The options of `aggregate`: the driver's, less the session. */
export interface AggregateOptions extends Omit<driver.AggregateOptions, 'session'>, Visibility {}

/** The options of every write. */
export interface WriteOptions extends TouchOption {
  writeConcern?: driver.WriteConcernSettings;
  comment?: unknown;
  maxTimeMS?: number;
  bypassDocumentValidation?: boolean;
}

/** The options of `insertMany` and `bulkWrite`. */
export interface BulkWriteOptions extends WriteOptions {
  /** Whether the first write that the server refuses stops the rest. Default: true. */
  ordered?: boolean;
}

interface Matching extends Visibility, Pick<driver.UpdateOptions, 'collation' | 'hint' | 'let'> {}

/** The options of `replaceOne`. */
export interface ReplaceOptions extends WriteOptions, Matching {
  upsert?: boolean;
}

/** The options of `updateOne` and `updateMany`. */
export interface UpdateOptions extends ReplaceOptions {
  arrayFilters?: Document[];
}

/** The options of an instance's `delete`. */
export interface RemoveOptions extends WriteOptions {
  /** Removes the document even if the model has `@DeletedAt`. */
  force?: boolean;
}

/** The options of `deleteOne` and `deleteMany`. */
export interface DeleteOptions extends RemoveOptions, Matching {}

/** What the `findOneAnd…` methods take besides the options of their plain counterparts. */
export interface ModifyOptions<T> extends Shaping<T> {
  /** Default: `before`, as in the driver. */
  returnDocument?: 'before' | 'after';
}

const WRITE = ['writeConcern', 'comment', 'maxTimeMS', 'bypassDocumentValidation', 'touch'];
const MATCH = [...WRITE, 'withDeleted', 'collation', 'hint', 'let'];
const COUNT = [...OPTION_NAMES, 'withDeleted'];
const MODIFY = ['sort', 'projection', 'returnDocument'];
const FIND_ONE = [...COUNT, 'sort', 'projection', 'skip'];

const LISTS = {
  find: [...FIND_ONE, 'limit'],
  findOne: FIND_ONE,
  findById: FIND_ONE,
  count: [...COUNT, 'skip', 'limit'],
  exists: COUNT,
  distinct: COUNT,
  create: WRITE,
  save: WRITE,
  saveAll: WRITE,
  restore: WRITE,
  increment: [...WRITE, 'min', 'max'],
  findOrCreate: WRITE,
  delete: [...WRITE, 'force'],
  insertMany: [...WRITE, 'ordered'],
  bulkWrite: [...WRITE, 'ordered'],
  updateOne: [...MATCH, 'upsert', 'arrayFilters'],
  updateMany: [...MATCH, 'upsert', 'arrayFilters'],
  replaceOne: [...MATCH, 'upsert'],
  deleteOne: [...MATCH, 'force'],
  deleteMany: [...MATCH, 'force'],
  findOneAndUpdate: [...MATCH, ...MODIFY, 'upsert', 'arrayFilters'],
  findOneAndReplace: [...MATCH, ...MODIFY, 'upsert'],
  findOneAndDelete: [...MATCH, ...MODIFY, 'force'],
};

export type Method = keyof typeof LISTS;

const NAMES = new Map(Object.entries(LISTS).map(([method, names]) => [method, new Set(names)]));

const SWITCHES = new Map<string, readonly unknown[]>([
  ...['withDeleted', 'upsert', 'force', 'ordered', 'touch'].map((name): [string, boolean[]] => [name, [true, false]]),
  ['returnDocument', ['before', 'after']],
]);

export function checked<Options extends object>(method: Method, options: Options | undefined): Options | undefined {
  if (options === undefined) return undefined;
  refuseSessionOption(options);
  checkOptionNames(method, options, NAMES.get(method) as Set<string>);
  checkSwitches(method, options);
  return options;
}

/** A query string's "false" is truthy, so a switch takes nothing but its own values. */
export function checkSwitches(method: string, options: object): void {
  for (const name in options) {
    const allowed = SWITCHES.get(name);
    const value: unknown = (options as Document)[name];
    if (allowed === undefined || value === undefined || allowed.includes(value)) continue;
    const choices = allowed.map((choice) => JSON.stringify(choice)).join(' or ');
    throw new TacitError('INVALID_ARGUMENT', `The option ${name} of ${method} is not valid. Pass ${choices}.`);
  }
}

/** The names of the options that one operation of a `bulkWrite` may have. The rest belong to the whole call. */
export function operationOptionsOf(method: Method): string[] {
  return LISTS[method].filter((name) => name === 'touch' || (!WRITE.includes(name) && name !== 'let'));
}

const NO_RELATIONS: readonly string[] = [];

/** A filter and the options of `method`, in the server's terms. Options that need no translation stay in `options`. */
export function planFor(schema: EntitySchema, method: Method, filter: unknown, given: Document | undefined): QueryPlan {
  const withDeleted = checked(method, given)?.withDeleted === true;
  const plan: QueryPlan = {
    filter: compileFilter(schema, filter, { withDeleted }),
    include: NO_RELATIONS,
    lock: false,
    withDeleted,
  };
  if (given === undefined) return plan;
  const { sort, skip, limit, projection, withDeleted: _, ...options } = given as FindOptions<never>;
  if (sort !== undefined) plan.sort = compileSort(schema, sort);
  if (skip !== undefined) plan.skip = wholeNumber('skip', skip, 0);
  if (limit !== undefined) plan.limit = wholeNumber('limit', limit, 1);
  if (projection !== undefined) plan.projection = compileProjection(schema, projection);
  plan.options = options;
  return plan;
}
