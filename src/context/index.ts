export { Ambient } from './ambient.js';
export { type Concerns, EMPTY_CONTEXT, type Flag, type Overrides, type ContextOf } from './scope.js';
export { ALL_TENANTS, checkTenant, type Tenant, tenantKey, type TenantValue } from './tenant.js';
