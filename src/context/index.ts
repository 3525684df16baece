export { Ambient } from './ambient.js';
export { type Concerns, EMPTY_SCOPE, type Flag, type Overrides, type ScopeOf } from './scope.js';
