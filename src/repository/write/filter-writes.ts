import type { DeleteResult, Document, UpdateResult } from 'mongodb';
import { checkTotalSize, READ_OPTIONS, Validation } from '../../codec/index.js';
import { crud } from '../../gateway/index.js';
import { compileUpdate, type QueryPlan } from '../../query/index.js';
import type { EntitySchema } from '../../schema/index.js';
import type { ModelTarget } from '../target/resolver.js';
import { assertLockable } from '../read/lock.js';
import { materializeOne } from '../read/reads.js';
import { deletedAtOf } from '../instance/remove.js';
import { assertUpsertHasTenant } from '../tenancy/statements.js';
import { compileReplacement } from './replacement.js';
import type { Instance } from '../instance/state.js';

/** A write by filter, in the server's terms. It may be sent once `check` has been finished. */
export interface Statement {
  readonly kind: 'update' | 'replace' | 'delete';
  readonly filter: Document;
  readonly change: Document | undefined;
  readonly options: Document;
  readonly check?: Validation;
}

export function updating(schema: EntitySchema, { filter, options: given }: QueryPlan, update: unknown): Statement {
  const check = new Validation(schema.name);
  const { arrayFilters, ...options } = given ?? {};
  if (options.upsert === true) assertUpsertHasTenant(schema, filter);
  const compiled = compileUpdate(schema, update, check, {
    upsert: options.upsert === true,
    filter,
    arrayFilters: arrayFilters as Document[],
  });
  checkTotalSize(compiled.update, check);
  if (compiled.arrayFilters !== undefined) options.arrayFilters = compiled.arrayFilters;
  return { kind: 'update', filter, change: compiled.update, options, check };
}

export function replacing(schema: EntitySchema, plan: QueryPlan, input: unknown): Statement {
  const { options = {} } = plan;
  const { change, filter, check } = compileReplacement(schema, input, plan);
  return { kind: Array.isArray(change) ? 'update' : 'replace', filter, change, options, check };
}

export function deleting(schema: EntitySchema, { filter, options: given, withDeleted }: QueryPlan): Statement {
  const { force, ...options } = given ?? {};
  if (schema.deletedAt === undefined || force === true) return { kind: 'delete', filter, change: undefined, options };
  const live = withDeleted ? { $and: [filter, { [schema.deletedAt.stored]: null }] } : filter;
  return marking(schema, live, new Date(), options);
}

export function restoring(schema: EntitySchema, { filter, options = {} }: QueryPlan): Statement {
  return marking(schema, { $and: [filter, { [deletedAtOf(schema).stored]: { $ne: null } }] }, null, options);
}

function marking(schema: EntitySchema, filter: Document, deletedAt: Date | null, options: Document): Statement {
  const { version, updatedAt } = schema;
  const $set = { [deletedAtOf(schema).stored]: deletedAt };
  if (updatedAt !== undefined) $set[updatedAt.stored] = deletedAt ?? new Date();
  return { kind: 'update', filter, change: version ? { $set, $inc: { [version.stored]: 1 } } : { $set }, options };
}

/** Sends once the statement is valid, and in the same tick if that is known at once, so that calls keep their order. */
function whenValid<Result>({ check }: Statement, send: () => Promise<Result>): Promise<Result> {
  return check?.finish()?.then(send) ?? send();
}

export function runUpdate(target: ModelTarget, statement: Statement, reach: 'One' | 'Many'): Promise<UpdateResult> {
  const { kind, filter, change, options } = statement;
  const operation = kind === 'replace' ? 'replaceOne' : (`update${reach}` as const);
  return whenValid(statement, () => crud.update(target, operation, filter, change as Document, options));
}

export async function runDelete(target: ModelTarget, plan: QueryPlan, reach: 'One' | 'Many'): Promise<DeleteResult> {
  if (plan.lock) assertLockable(target);
  const statement = deleting(target.schema, plan);
  if (statement.kind === 'delete')
    return await crud.remove(target, `delete${reach}`, statement.filter, statement.options);
  const { acknowledged, modifiedCount } = await runUpdate(target, statement, reach);
  return { acknowledged, deletedCount: modifiedCount };
}

const MODIFY = { update: 'findOneAndUpdate', replace: 'findOneAndReplace', delete: 'findOneAndDelete' } as const;

export async function runModify(target: ModelTarget, plan: QueryPlan, statement: Statement): Promise<Instance | null> {
  const { kind, filter, change } = statement;
  const options: Document = { ...statement.options, ...READ_OPTIONS };
  if (plan.sort !== undefined) options.sort = plan.sort;
  if (plan.projection !== undefined) options.projection = plan.projection.projection;
  const result = await whenValid(statement, () => crud.findAndModify(target, MODIFY[kind], filter, change, options));
  return await materializeOne(target, result?.value ?? null, plan);
}
