import type {
  DeleteResult,
  Document,
  ExplainVerbosityLike,
  FindOptions,
  UpdateResult,
  WriteConcernOptions,
} from 'mongodb';
import type { InvalidStoredValueError } from '../errors/index.js';
import type { EntitySchema } from '../schema/index.js';
import type { CompiledProjection } from './projection.js';

/** The driver's per-call options that a query passes on. */
export type QueryOptions = Pick<FindOptions & WriteConcernOptions, (typeof OPTION_NAMES)[number]>;

export const OPTION_NAMES = [
  'allowDiskUse',
  'batchSize',
  'collation',
  'comment',
  'hint',
  'let',
  'maxTimeMS',
  'noCursorTimeout',
  'readConcern',
  'readPreference',
  'writeConcern',
] as const;

/** The relations that a query loads or counts. */
export interface RelationPlans {
  include?: readonly string[];
  /** The queries for those paths of `include` that have one. Their skip and limit apply to each owner. */
  scopes?: ReadonlyMap<string, QueryPlan>;
  /** The relations to count, by path. */
  counts?: ReadonlyMap<string, QueryPlan>;
}

/** A query in the server's terms: stored names, cast values, and the implicit conditions in `filter`. */
export interface QueryPlan extends RelationPlans {
  filter: Document;
  sort?: Document;
  skip?: number;
  limit?: number;
  projection?: CompiledProjection;
  include: readonly string[];
  lock: boolean;
  withDeleted: boolean;
  options?: Document;
  /** If set, takes the documents that cannot be loaded, each with the number of results that come before it. */
  onInvalid?: ((error: InvalidStoredValueError, loadedBefore: number) => unknown) | undefined;
}

/** The I/O behind a query. */
export interface QueryExecutor {
  readonly schema: EntitySchema;
  /** Registers one terminal with the ambient transaction, and turns a throw into a rejection. */
  call<R>(work: () => Promise<R>): Promise<R>;
  find(plan: QueryPlan): Promise<object[]>;
  findOne(plan: QueryPlan): Promise<object | null>;
  /** The document as the server sent it. A default in place of a missing value would misplace a page cursor. */
  storedOf(instance: object): Document;
  count(plan: QueryPlan): Promise<number>;
  distinct(plan: QueryPlan, path: string): Promise<unknown[]>;
  /** Runs a pipeline that already holds the plan's filter, sort and window. */
  summarize(plan: QueryPlan, pipeline: readonly Document[]): Promise<Document[]>;
  exists(plan: QueryPlan): Promise<boolean>;
  stream(plan: QueryPlan): AsyncIterableIterator<object>;
  /** `update` is as the user gave it. `plan.options` may hold `arrayFilters`, uncompiled too. */
  update(plan: QueryPlan, update: unknown): Promise<UpdateResult>;
  delete(plan: QueryPlan): Promise<DeleteResult>;
  restore(plan: QueryPlan): Promise<UpdateResult>;
  explain(plan: QueryPlan, verbosity?: ExplainVerbosityLike): Promise<Document>;
}
