import type { Document } from 'mongodb';
import { sameStored } from '../../codec/index.js';
import { both, type QueryPlan, seedsAt } from '../../query/index.js';
import type { EntitySchema } from '../../schema/index.js';
import { storedTenantOf, tenantCondition, unnamedTenant, wrongTenant } from './ambient-tenant.js';
import { namesNoTenant, tenantToStamp } from './instances.js';

/** An upsert's document gets its tenant from the filter, which must therefore name exactly one. */
export function assertUpsertHasTenant(schema: EntitySchema, filter: Document): void {
  if (schema.tenant === undefined) return;
  const [first, ...others] = seedsAt(filter, schema.tenant.stored);
  if (namesNoTenant(first)) throw unnamedTenant(schema, "a value in the upsert's filter");
  if (others.every((other) => sameStored(first, other))) return;
  throw wrongTenant(
    `The filter of this upsert names another tenant than the one that its ${schema.name} would belong to. Leave ` +
      `"${schema.tenant.property}" out of the filter.`,
  );
}

/** Gives the instance that a replacement is made from its tenant, unless the stored tenant has to carry over. */
export function stampReplacement(schema: EntitySchema, instance: Document): void {
  if (schema.tenant === undefined) return;
  const { property } = schema.tenant;
  const value: unknown = tenantToStamp(schema, instance) ?? instance[property];
  instance[property] = namesNoTenant(value) ? undefined : value;
}

/** Under `ALL_TENANTS`, a replacement that names a tenant matches only that tenant's documents, so it moves none. */
export function replacementFilter(schema: EntitySchema, { filter, options }: QueryPlan, document: Document): Document {
  if (schema.tenant === undefined) return filter;
  const { stored } = schema.tenant;
  const isNamed = storedTenantOf(schema) === undefined && document[stored] !== undefined;
  const confined = isNamed ? both(filter, { [stored]: tenantCondition(document[stored]) }) : filter;
  if (options?.upsert === true) assertUpsertHasTenant(schema, confined);
  return confined;
}
