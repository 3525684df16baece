import type { Document } from 'mongodb';
import { ALL_TENANTS, type Overrides, type Tenant, tenantKey, type TenantValue } from '../context/index.js';
import { context } from '../transaction/index.js';
import { decodePayload } from './payload.js';
import type { StoredMessage } from './storage.js';

const NO_OVERRIDES: Overrides = { connection: undefined, database: undefined, concerns: undefined, through: [] };

/** The fields in which a new message keeps the ambient tenant. */
export function tenantFields(): Document | undefined {
  const tenant = context.current.overrides?.tenant;
  if (tenant === undefined) return undefined;
  return tenant === ALL_TENANTS ? { allTenants: true } : { tenant, tenantKey: tenantKey(tenant) };
}

/** Confines a look at the outbox to the messages of the ambient tenant, if there is one. */
export function tenantFilter(): Document {
  const key: unknown = tenantFields()?.tenantKey;
  return key === undefined ? {} : { tenantKey: key };
}

/** A bigint is stored as a Long, and comes back as a bigint. */
export function tenantOf({ tenant }: Pick<StoredMessage, 'tenant'>): TenantValue | undefined {
  return (tenant as Document | undefined)?._bsontype === 'Long' ? (decodePayload(tenant) as bigint) : tenant;
}

/** The worker's overrides with the publisher's tenant. A message that has none is handled with none. */
export function asPublisher(message: StoredMessage, overrides: Overrides | undefined): Overrides | undefined {
  const tenant: Tenant | undefined = message.allTenants === true ? ALL_TENANTS : tenantOf(message);
  return tenant === overrides?.tenant ? overrides : { ...(overrides ?? NO_OVERRIDES), tenant };
}
