import type { Document } from 'mongodb';
import { castStored, type Diff, loadValue, sameStored } from '../../codec/index.js';
import type { EntitySchema } from '../../schema/index.js';
import { context } from '../../transaction/index.js';
import { storedTenantOf, unnamedTenant, wrongTenant } from './ambient-tenant.js';

/** Refuses an instance of another tenant than the ambient one. `stored` is its snapshot, which a new instance lacks. */
export function assertOwnTenant(schema: EntitySchema, stored: Document | undefined): void {
  if (schema.tenant === undefined) return;
  const ambient = storedTenantOf(schema);
  if (ambient === undefined || stored === undefined || sameStored(ambient, stored[schema.tenant.stored])) return;
  throw wrongTenant(
    `This ${schema.name} belongs to another tenant than the ambient one, so nothing was done. Use it inside ` +
      'db.within({ tenant }, fn) for its own tenant.',
  );
}

/** A cache whose keys lack the tenant would show one tenant another's documents. Making an instance needs no tenant. */
export function refuseForeignDocument(schema: EntitySchema, document: Document): void {
  if (schema.tenant === undefined || context.current.overrides?.tenant === undefined) return;
  const own: unknown = document[schema.tenant.stored];
  if (own !== undefined) assertOwnTenant(schema, { [schema.tenant.stored]: castStored(schema.tenant.type, own) });
}

/** An initialiser such as `orgId = ''` only gives the property its type. */
export function namesNoTenant(value: unknown): boolean {
  return value === undefined || value === null || value === '';
}

function foreignValue({ name, tenant }: EntitySchema): Error {
  return wrongTenant(
    `"${String(tenant?.property)}" of this new ${name} names another tenant than the ambient one, so nothing was ` +
      'written. Leave it out: Tacit sets it.',
  );
}

/** The value for the tenant field of a new instance; undefined if the instance is to keep what it has. */
export function tenantToStamp(schema: EntitySchema, instance: Document): unknown {
  const field = schema.tenant;
  if (field === undefined) return undefined;
  const ambient = storedTenantOf(schema);
  if (ambient === undefined) return undefined;
  const given: unknown = instance[field.property];
  if (namesNoTenant(given) || given === 0 || given === 0n) return loadValue(field.type, ambient);
  if (sameStored(ambient, castStored(field.type, given))) return undefined;
  throw foreignValue(schema);
}

/** Judges a document as it is about to be inserted, since a hook may have changed what was stamped. */
export function assertInsertHasTenant(schema: EntitySchema, document: Document): void {
  if (schema.tenant === undefined) return;
  const ambient = storedTenantOf(schema);
  const own: unknown = document[schema.tenant.stored];
  if (ambient === undefined && namesNoTenant(own)) throw unnamedTenant(schema, 'a value');
  if (ambient !== undefined && !sameStored(ambient, own)) throw foreignValue(schema);
}

export function assertTenantStays({ name, tenant }: EntitySchema, { changes }: Diff): void {
  if (tenant === undefined || !changes.some(({ field }) => field.role === 'tenant')) return;
  throw wrongTenant(
    `"${tenant.property}" of this ${name} has been changed, but a document's tenant never changes, so nothing was ` +
      'written. Create a copy as the other tenant instead.',
  );
}
