export {
  both,
  classFilterOf,
  compileFilter,
  compileId,
  implicitFilterOf,
  isByDistance,
  setTenantFilter,
} from './filter.js';
export { needsValue } from './guards/fits.js';
export { brokenGuardIn, firstBroken, type Guard, guardedFilter } from './guards/guard.js';
export { loadGuardOf } from './guards/load-guard.js';
export { type ChangedValue, checkChanged, type ResultCheck } from './guards/result-check.js';
export { countPropertyOf, ownsKey, resolveRelation } from './include.js';
export {
  boundsFilter,
  brokenBound,
  compileIncrement,
  type Increment,
  stagesFromDefault,
  variantsFilter,
} from './increment.js';
export { resolvePath, type ResolvedPath } from './path.js';
export { OPTION_NAMES, type QueryExecutor, type QueryOptions, type QueryPlan, type RelationPlans } from './plan.js';
export { compileProjection } from './projection.js';
export { Query, type Scope } from './query.js';
export { givesUniqueKey, seedsAt } from './seeds.js';
export { compileSort } from './sort.js';
export { planOfAll, wholeNumber } from './state.js';
export { trusted, Trusted } from './trusted.js';
export type { Filter, WhereOperand, WhereOperator, WhereValue } from './types/filter.js';
export type { IdOf, Input } from './types/input.js';
export type { FieldKeys, Path, SelectPath, Shape, ValueAt } from './types/path.js';
export type { Counted, IncludedAs, RelatedAt } from './types/relations.js';
export type {
  Included,
  IncludePath,
  Loaded,
  Page,
  PageOptions,
  Paginated,
  PaginateOptions,
  Projection,
  Selected,
  Sort,
} from './types/shape.js';
export type { DistinctValue, NumericPath } from './types/summary.js';
export type { TouchOption, Update } from './types/update.js';
export { compileUpdate, type CompileUpdateOptions } from './update.js';
export { checkSeededId } from './upsert.js';
export {
  checkData,
  invalidArgument,
  invalidFilter,
  isAtom,
  isPlainObject,
  isRegExp,
  keysOf,
  kindOf,
  quote,
} from './values.js';
