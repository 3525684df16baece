import type { Binary, Long, ObjectId } from 'mongodb';
import { TacitError } from '../errors/index.js';

/**
 * Lifts the confinement of `@TenantId` models, for administration and reports. A new document must then name its
 * tenant itself, or the write fails with `NO_TENANT`. A stored document's tenant still cannot be changed.
 *
 * @example
 * ```ts
 * const everybody = await DB.within({ tenant: ALL_TENANTS }, () => Account.count());
 * ```
 */
export const ALL_TENANTS: unique symbol = Symbol.for('tacit-odm.ALL_TENANTS');

/** What names one tenant. Each model casts it to the type of its `@TenantId` field. */
export type TenantValue = string | number | bigint | ObjectId | Binary | Long;

export type Tenant = TenantValue | typeof ALL_TENANTS;

const BSON_TYPES = new Set(['ObjectId', 'Binary', 'Long']);

function bsonTypeOf(value: unknown): string | undefined {
  return (value as { _bsontype?: string } | null | undefined)?._bsontype;
}

/** Refuses a missing tenant, which must not fall through to the enclosing one, and an object, which could be an operator. */
export function checkTenant(tenant: unknown): Tenant {
  const isValue = typeof tenant === 'string' ? tenant !== '' : typeof tenant === 'bigint' || Number.isFinite(tenant);
  if (isValue || tenant === ALL_TENANTS || BSON_TYPES.has(bsonTypeOf(tenant) ?? '')) return tenant as Tenant;
  const isShown = tenant === undefined || tenant === null || typeof tenant === 'number';
  const given = tenant === '' ? 'an empty string' : isShown ? String(tenant) : `a value of type ${typeof tenant}`;
  throw new TacitError(
    'INVALID_ARGUMENT',
    `A tenant must be a string, a number, a bigint, an ObjectId, a UUID or ALL_TENANTS, and got ${given}. ` +
      'Check that the request names its tenant before you call within.',
  );
}

/** A tenant as text. The forms that cast to one value, such as an ObjectId and its hex string, give the same text. */
export function tenantKey(tenant: TenantValue): string {
  if (bsonTypeOf(tenant) !== 'Binary') return tenant.toString();
  const binary = tenant as Binary;
  return binary.sub_type === 4 ? binary.toUUID().toHexString() : binary.toString('base64');
}
