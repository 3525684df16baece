import type { Document } from 'mongodb';
import { Validation } from '../codec/index.js';
import { DuplicateKeyError, TacitError } from '../errors/index.js';
import { frameFor } from '../gateway/index.js';
import type { QueryPlan } from '../query/index.js';
import type { EntitySchema } from '../schema/index.js';
import { type Attempt, context } from '../transaction/index.js';
import type { ModelTarget } from './binding.js';
import { planFor } from './options.js';
import { findOne } from './reads.js';
import { save } from './save.js';
import type { Instance } from './state.js';
import { newSubject } from './subjects.js';

/** The last call of each attempt. In one transaction a lost race would not be a conflict but a duplicate key. */
const lastCalls = new WeakMap<Attempt, Promise<unknown>>();

/** Without a unique index nothing could stop two callers from both creating. */
function assertUnique(schema: EntitySchema, filter: Document): void {
  const names = Object.keys(filter);
  const isGiven = (path: string): boolean => names.some((name) => path === name || path.startsWith(`${name}.`));
  const keys = [{ _id: 1 }, ...schema.indexes.filter(({ options }) => options.unique).map(({ key }) => key)];
  if (keys.some((key) => Object.keys(key).every(isGiven))) return;
  throw new TacitError(
    'INVALID_FILTER',
    `findOrCreate on ${schema.name} needs _id, or all the fields of a unique index, in its first argument: only that ` +
      'keeps two callers from both creating. Declare one with unique: true.',
  );
}

async function findElseCreate(
  target: ModelTarget,
  plan: QueryPlan,
  input: object,
  options: Document | undefined,
): Promise<Instance> {
  const found = await findOne(target, plan);
  if (found !== null) return found;
  const check = new Validation(target.schema.name);
  const subject = newSubject(target, input, check);
  try {
    await save([subject], options, [check]);
    return subject.instance;
  } catch (error) {
    // In a transaction the loser of a race gets a write conflict instead, and the rerun finds the winner.
    if (!(error instanceof DuplicateKeyError) || frameFor(target) || subject.state.stored !== undefined) throw error;
    const winner = await findOne(target, { ...plan, options: { readPreference: 'primary', readConcern: 'local' } });
    if (winner === null) throw error;
    return winner;
  }
}

export function findOrCreate(
  target: ModelTarget,
  key: object,
  values: object | undefined,
  options: Document | undefined,
): Promise<Instance> {
  const plan = planFor(target.schema, 'findOne', key, undefined);
  assertUnique(target.schema, plan.filter);
  const work = (): Promise<Instance> => findElseCreate(target, plan, { ...values, ...key }, options);
  const attempt = frameFor(target)?.attempt;
  // A hook cannot wait for the call that is running it.
  if (attempt === undefined || context.current.inHook) return work();
  const result = lastCalls.get(attempt)?.then(work, work) ?? work();
  lastCalls.set(attempt, result);
  return result;
}
