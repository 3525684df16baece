import type { Document } from 'mongodb';
import { castStored, UNCASTABLE } from '../../codec/index.js';
import { ALL_TENANTS, tenantKey, type TenantValue } from '../../context/index.js';
import { TacitError } from '../../errors/index.js';
import { invalidArgument, setTenantFilter } from '../../query/index.js';
import type { EntitySchema, FieldSchema } from '../../schema/index.js';
import { context } from '../../transaction/index.js';

/** No message names a tenant, since an error may be shown to another. */
export function wrongTenant(what: string): TacitError {
  return new TacitError('WRONG_TENANT', what);
}

/** For a document that is to be stored under `ALL_TENANTS`. */
export function unnamedTenant({ name, tenant }: EntitySchema, where: string): TacitError {
  return new TacitError(
    'NO_TENANT',
    `Under ALL_TENANTS, a new ${name} gets no tenant by itself. Give "${(tenant as FieldSchema).property}" ${where}, ` +
      'or make the call inside db.within({ tenant }, fn).',
  );
}

/**
 * The ambient tenant as `schema` stores it; undefined if the model has no `@TenantId`, and under `ALL_TENANTS`. Throws
 * `NO_TENANT` if the model needs a tenant and there is none.
 */
export function storedTenantOf(schema: EntitySchema): unknown {
  if (schema.tenant === undefined) return undefined;
  const tenant = context.current.overrides?.tenant;
  if (tenant === ALL_TENANTS) return undefined;
  if (tenant === undefined) {
    throw new TacitError(
      'NO_TENANT',
      `${schema.name} has a @TenantId, and this call has no tenant. Make it inside db.within({ tenant }, fn), with ` +
        'ALL_TENANTS if it is meant for all of them.',
    );
  }
  return castTenant(schema, tenant);
}

/** A tenant as a model with a `@TenantId` stores it. */
export function castTenant(schema: EntitySchema, tenant: TenantValue): unknown {
  const field = schema.tenant as FieldSchema;
  const stored = castStored(field.type, tenantKey(tenant));
  if (stored !== UNCASTABLE) return stored;
  throw invalidArgument(
    `The tenant cannot be cast to ${field.type.kind}, the type of ${schema.name}.${field.property}. Pass such a ` +
      'value to db.within.',
  );
}

/**
 * Matches one tenant's stored value. A collation could take "acme" and "ACME" to be equal, and a pattern ignores it.
 * Every query needs the pattern, since one that names no collation gets its collection's.
 */
export function tenantCondition(stored: unknown): unknown {
  if (typeof stored !== 'string') return stored;
  const escaped = stored.replace(/[\\^$.*+?()[\]{}|]/g, '\\$&').replaceAll('\0', '\\x00');
  return { $eq: stored, $regex: `^${escaped}\\z` };
}

/** The condition that confines a model to the ambient tenant; undefined if nothing does. */
export function tenantFilterOf(schema: EntitySchema): Document | undefined {
  const stored = storedTenantOf(schema);
  if (stored === undefined) return undefined;
  return { [(schema.tenant as FieldSchema).stored]: tenantCondition(stored) };
}

setTenantFilter(tenantFilterOf);
