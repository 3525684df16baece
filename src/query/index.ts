export { compileFilter, compileId, implicitFilterOf } from './filter.js';
export { resolvePath } from './path.js';
export { OPTION_NAMES, type QueryExecutor, type QueryOptions, type QueryPlan } from './plan.js';
export { compileProjection } from './projection.js';
export { Query, type Scope } from './query.js';
export { compileSort } from './sort.js';
export { wholeNumber } from './state.js';
export { trusted, Trusted } from './trusted.js';
export type { Filter, WhereOperand, WhereOperator, WhereValue } from './types/filter.js';
export type { IdOf, Input } from './types/input.js';
export type { Path, ValueAt } from './types/path.js';
export type { Included, Page, Projection, Selected, Sort } from './types/shape.js';
export type { Update } from './types/update.js';
export { compileUpdate, type CompileUpdateOptions } from './update.js';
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
