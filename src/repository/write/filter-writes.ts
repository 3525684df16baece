import type { DeleteResult, Document, UpdateResult } from 'mongodb';
import { checkTotalSize, Validation } from '../../codec/index.js';
import { crud } from '../../gateway/index.js';
import { compileUpdate, type QueryPlan } from '../../query/index.js';
import type { EntitySchema } from '../../schema/index.js';
import type { ModelTarget } from '../target/resolver.js';
import { keepingForeignKeys } from '../foreign-keys/guard.js';
import type { ResultReader } from '../foreign-keys/request.js';
import { assertLockable } from '../read/lock.js';
import { deletedAtOf } from '../instance/remove.js';
import { assertUpsertHasTenant } from '../tenancy/statements.js';
import { apply } from './apply.js';
import { compileReplacement } from './replacement.js';
import { keepingRules } from './result-audit.js';
import { type Run, sendStatement, type Statement } from './statement.js';

export function updating(target: ModelTarget, { filter, options: given }: QueryPlan, update: unknown): Statement {
  const { schema } = target;
  const check = new Validation(schema.name);
  const { arrayFilters, touch, ...options } = given ?? {};
  if (options.upsert === true) assertUpsertHasTenant(schema, filter);
  const compiled = compileUpdate(schema, update, check, {
    upsert: options.upsert === true,
    filter,
    arrayFilters: arrayFilters as Document[],
    touch: touch as boolean | undefined,
    strict: target.databaseRef.connection.strictUpdates,
  });
  checkTotalSize(compiled.update, check);
  if (compiled.arrayFilters !== undefined) options.arrayFilters = compiled.arrayFilters;
  const { update: change, guards, resultGuards, resultCheck, insertIssues } = compiled;
  const audit = resultCheck && { check: resultCheck, changed: [] };
  return { kind: 'update', filter, change, options, check, guards, resultGuards, audit, insertIssues };
}

export function replacing(target: ModelTarget, plan: QueryPlan, input: unknown): Statement {
  const { options = {} } = plan;
  const { change, filter, check, versionGuard } = compileReplacement(target.schema, input, plan);
  const statement: Statement = { kind: Array.isArray(change) ? 'update' : 'replace', filter, change, options, check };
  if (versionGuard === undefined || !target.databaseRef.connection.strictUpdates) return statement;
  return { ...statement, guards: [versionGuard], guardsVersion: true };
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
  if (updatedAt !== undefined && options.touch !== false) $set[updatedAt.stored] = deletedAt ?? new Date();
  return { kind: 'update', filter, change: version ? { $set, $inc: { [version.stored]: 1 } } : { $set }, options };
}

/** Sends once the statement is valid, and in the same tick if that is known at once, so that calls keep their order. */
export function sendChecked<Result>(
  target: ModelTarget,
  statement: Statement,
  reach: 'One' | 'Many',
  send: (statement: Statement) => Promise<Result>,
  reader: ResultReader<Result>,
): Promise<Result> {
  const start = (): Promise<Result> =>
    keepingRules(target, [statement], statement.options, (options = {}) =>
      keepingForeignKeys(target, { ...statement, options }, reach, send, reader),
    );
  return statement.check?.finish()?.then(start) ?? start();
}

const UPDATED = {
  wrote: ({ matchedCount, upsertedCount }: UpdateResult): boolean => matchedCount + upsertedCount !== 0,
  upsertedIds: ({ upsertedId }: UpdateResult): unknown[] => (upsertedId === null ? [] : [upsertedId]),
};
const DELETED = { wrote: ({ deletedCount }: DeleteResult): boolean => deletedCount !== 0 };

export function runUpdate(target: ModelTarget, statement: Statement, reach: 'One' | 'Many'): Promise<UpdateResult> {
  const send = (final: Statement): Promise<UpdateResult> => sendUpdate(target, final, reach);
  return sendChecked(target, statement, reach, send, UPDATED);
}

function sendUpdate(target: ModelTarget, statement: Statement, reach: 'One' | 'Many'): Promise<UpdateResult> {
  const operation = statement.kind === 'replace' ? 'replaceOne' : (`update${reach}` as const);
  const update = (run: Run, sent: Statement): Promise<UpdateResult> =>
    apply(run, sent, {
      reach,
      send: (filter, upsert) => run.collection[operation](filter, sent.change as Document, { ...run.options, upsert }),
      hasMatched: ({ matchedCount }) => matchedCount > 0,
      upsertedIds: UPDATED.upsertedIds,
    });
  return sendStatement(
    target,
    operation,
    statement,
    update,
    (result) => result.matchedCount + result.upsertedCount !== 0,
  );
}

export async function runDelete(target: ModelTarget, plan: QueryPlan, reach: 'One' | 'Many'): Promise<DeleteResult> {
  if (plan.lock) assertLockable(target);
  const statement = deleting(target.schema, plan);
  if (statement.kind === 'delete') {
    const send = ({ filter, options }: Statement): Promise<DeleteResult> =>
      crud.remove(target, `delete${reach}`, filter, options);
    return await keepingForeignKeys(target, statement, reach, send, DELETED);
  }
  const { acknowledged, modifiedCount } = await runUpdate(target, statement, reach);
  return { acknowledged, deletedCount: modifiedCount };
}
