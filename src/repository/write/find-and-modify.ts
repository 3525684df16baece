import type { Document, ModifyResult } from 'mongodb';
import { isPlain, READ_OPTIONS } from '../../codec/index.js';
import { InvalidStoredValueError, isServerError } from '../../errors/index.js';
import { idKey, scopeFor } from '../../gateway/index.js';
import { brokenGuardIn, loadGuardOf, type QueryPlan } from '../../query/index.js';
import type { Instance } from '../instance/state.js';
import { materializeOne } from '../read/materialize.js';
import { misfitIn } from '../read/misfits.js';
import type { ModelTarget } from '../target/resolver.js';
import { apply } from './apply.js';
import { sendChecked } from './filter-writes.js';
import { narrowedTo, readOptionsOf, type Run, type Sender, sendStatement, type Statement } from './statement.js';

const METHODS = { update: 'findOneAndUpdate', replace: 'findOneAndReplace', delete: 'findOneAndDelete' } as const;

type Result = ModifyResult | null;

interface ModifyRun extends Run {
  readonly target: ModelTarget;
  readonly plan: QueryPlan;
}

/** Writes the first match and loads it. A document that cannot be loaded is left as it is. */
export async function runModify(target: ModelTarget, plan: QueryPlan, statement: Statement): Promise<Instance | null> {
  const given: Document = { ...statement.options, ...READ_OPTIONS, includeResultMetadata: true };
  if (plan.sort !== undefined) given.sort = plan.sort;
  if (plan.projection !== undefined) given.projection = plan.projection.projection;
  const attempt = scopeFor(target)?.attempt;
  const send = (final: Statement): Promise<Result> => sendModify(target, plan, final, attempt === undefined);
  const result = await sendChecked(target, { ...statement, options: given }, 'One', send, {
    wrote: hasMatched,
    upsertedIds,
  });
  try {
    return await materializeOne(target, result?.value ?? null, plan);
  } catch (error) {
    if (!(error instanceof InvalidStoredValueError)) throw error;
    attempt?.doom(error);
    throw attempt === undefined ? error.amended({ written: true }) : error;
  }
}

/** `loadsAfterCommit` says that the caller is in no transaction, though a foreign key or a rule may have opened one. */
function sendModify(
  target: ModelTarget,
  plan: QueryPlan,
  statement: Statement,
  loadsAfterCommit: boolean,
): Promise<Result> {
  const write = async (run: Run, sent: Statement): Promise<Result> => {
    const result = await modify({ ...run, target, plan }, sent);
    const found = run.isInTransaction && loadsAfterCommit ? result?.value : undefined;
    const misfit = found ? misfitIn(target, found, plan.projection?.selection) : undefined;
    if (misfit !== undefined) throw misfit;
    return result;
  };
  return sendStatement(target, METHODS[statement.kind], statement, write, hasMatched);
}

function upsertedIds(result: Result): unknown[] {
  const id: unknown = result?.lastErrorObject?.upserted;
  return id === undefined ? [] : [id];
}

function hasMatched(result: Result): boolean {
  return Number(result?.lastErrorObject?.n) !== 0;
}

function senderOf({ collection, options }: Run, { kind, change }: Statement): Sender<Result> {
  const all = options as Document & { includeResultMetadata: true };
  const send = (filter: Document, upsert: boolean): Promise<Result> =>
    kind === 'delete'
      ? collection.findOneAndDelete(filter, all)
      : collection[METHODS[kind]](filter, change as Document, { ...all, upsert });
  return { reach: 'One', send, hasMatched, upsertedIds };
}

/**
 * A guard can be broken by a match that a sort then passes over, and the load guard by a value that the update mends
 * or the projection leaves out. So a broken guard only says that the first match must be looked at.
 */
async function modify(run: ModifyRun, statement: Statement): Promise<Result> {
  const sender = senderOf(run, statement);
  // In a transaction, a document that cannot be loaded rolls the write back.
  if (run.isInTransaction) return await apply(run, statement, sender);
  const guards = [...(statement.guards ?? [])];
  if (returnsStoredValues(statement)) {
    const guard = loadGuardOf(run.schema);
    if (guard.isExact) guards.push(guard);
    else await loadFirst(run, statement);
  }
  try {
    return await apply(run, { ...statement, guards }, sender);
  } catch (error) {
    if (!isServerError(error) || brokenGuardIn(error.code, error.message) === undefined) throw error;
    return await modifyFirst(run, statement, sender);
  }
}

async function modifyFirst(run: ModifyRun, statement: Statement, sender: Sender<Result>): Promise<Result> {
  const options = { ...statement.options, upsert: false };
  for (let previous: string | undefined; ;) {
    const first = await loadFirst(run, statement);
    if (first === null || idKey(first._id) === previous) return await apply(run, statement, sender);
    const filter = narrowedTo(first, statement.filter);
    const result = await apply(run, { ...statement, filter, options }, sender);
    if (hasMatched(result)) return result;
    previous = idKey(first._id);
  }
}

/** The first match. Throws if the call could not load what it would get back for that match. */
async function loadFirst(run: ModifyRun, statement: Statement): Promise<Document | null> {
  const { sort, projection } = run.plan;
  const options = { ...readOptionsOf(run), ...READ_OPTIONS, sort, projection: projection?.projection };
  const first = await run.collection.findOne(statement.filter, options);
  if (first === null || !returnsStoredValues(statement)) return first;
  if (statement.options.returnDocument === 'after')
    for (const path of replacedPaths(statement)) drop(first, path.split('.'));
  const misfit = misfitIn(run.target, first, projection?.selection);
  if (misfit !== undefined) throw misfit;
  return first;
}

/** False where the call gets back a replacement, which has been validated. */
function returnsStoredValues({ kind, change, options }: Statement): boolean {
  const replaces = kind === 'replace' || (Array.isArray(change) && change.some((stage) => '$replaceWith' in stage));
  return !replaces || options.returnDocument !== 'after';
}

function replacedPaths({ change }: Statement): string[] {
  return [change ?? {}]
    .flat()
    .flatMap(({ $set = {}, $unset = {} }: Document) => [
      ...Object.keys($set as Document).filter((path) => path !== '_id'),
      ...(Array.isArray($unset) ? ($unset as string[]) : Object.keys($unset as Document)),
    ]);
}

/** Drops the value at a path, from every element that a positional step could choose. An element takes its array along. */
function drop(holder: unknown, [key = '', ...rest]: readonly string[]): void {
  if (Array.isArray(holder)) {
    for (const element of key.startsWith('$') ? holder : [holder[Number(key)]]) drop(element, rest);
  } else if (isPlain(holder)) {
    const value = holder[key];
    const isElement = Array.isArray(value) && (rest.length === 1 || !/^(\$|\d+$)/.test(rest[0] ?? ''));
    if (rest.length === 0 || isElement) Reflect.deleteProperty(holder, key);
    else drop(value, rest);
  }
}
