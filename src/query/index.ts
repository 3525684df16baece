export { compileFilter, compileId, scopeOf } from './filter.js';
export { keyForInclude } from './include.js';
export { resolvePath, type ResolvedPath } from './path.js';
export type { QueryExecutor, QueryOptions, QueryPlan } from './plan.js';
export { compileProjection, type CompiledProjection } from './projection.js';
export { Query, type Scope } from './query.js';
export { compileSort } from './sort.js';
export { trusted, type Trusted } from './trusted.js';
export type { Filter, FilterSyntax, Operators, WhereOperand, WhereOperator, WhereValue } from './types/filter.js';
export type { IdOf, Input } from './types/input.js';
export type { Path, SelectPath, ValueAt } from './types/path.js';
export type {
  IncludePath,
  Included,
  Page,
  PageOptions,
  Projection,
  Selected,
  Sort,
  SortDirection,
} from './types/shape.js';
export type { Update } from './types/update.js';
export { compileUpdate, type CompileUpdateOptions, type CompiledUpdate } from './update.js';
