export { Ambient } from './ambient.js';
export { guardFirstRelease } from './first-release.js';
export { addKeeper, assertNoOtherTransaction, keeperOfCopy } from './other-transactions.js';
export { canHandOver, probeHandOver } from './probe.js';
export { type Concerns, EMPTY_CONTEXT, type Flag, type Overrides, type ContextOf } from './scope.js';
export { ALL_TENANTS, checkTenant, type Tenant, tenantKey, type TenantValue } from './tenant.js';
