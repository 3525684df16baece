import type { Document } from 'mongodb';
import { Validation } from '../../codec/index.js';
import { DuplicateKeyError, TacitError } from '../../errors/index.js';
import { scopeFor } from '../../gateway/index.js';
import type { QueryPlan } from '../../query/index.js';
import type { EntitySchema, IndexSchema } from '../../schema/index.js';
import { type Attempt, context } from '../../transaction/index.js';
import type { ModelTarget } from '../target/resolver.js';
import { planFor } from '../options.js';
import { findOne } from '../read/reads.js';
import { LockHolder } from './lock-holder.js';
import { save } from './save.js';
import type { Instance } from './state.js';
import { buildTracked } from './tracked-instance.js';

const ID_INDEX: IndexSchema = { key: { _id: 1 }, options: { unique: true } };

/** The last call of each attempt. In one transaction a lost race would not be a conflict but a duplicate key. */
const lastCalls = new WeakMap<Attempt, LockHolder>();

/** The unique index that stops two callers from both creating. One with a collation goes first: it refuses the most. */
function guardOf(schema: EntitySchema, filter: Document): IndexSchema {
  const names = Object.keys(filter);
  const covers = ({ key, options }: IndexSchema): boolean =>
    options.unique === true &&
    Object.keys(key).every((path) => {
      const name = names.find((given) => path === given || path.startsWith(`${given}.`));
      // The index of an optional field leaves out the documents that have no value there.
      const skipsNull = options.partialFilterExpression?.[path] != null;
      return name !== undefined && !(skipsNull && filter[name] === null);
    });
  const guards = [...schema.indexes, ID_INDEX].filter(covers);
  const guard = guards.find(({ options }) => options.collation) ?? guards[0];
  if (guard !== undefined) return guard;
  throw new TacitError(
    'INVALID_FILTER',
    `findOrCreate on ${schema.name} needs _id, or values for all the fields of a unique index, in its first argument: only that ` +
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
  const tracked = buildTracked(target, input, check);
  try {
    await save([tracked], options, [check]);
    return tracked.instance;
  } catch (error) {
    // In a transaction the loser of a race gets a write conflict instead, and the retry finds the winner.
    if (!(error instanceof DuplicateKeyError) || scopeFor(target) || tracked.state.stored !== undefined) throw error;
    const fresh = { ...plan.options, readPreference: 'primary', readConcern: 'local' };
    const winner = await findOne(target, { ...plan, options: fresh });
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
  let plan = planFor(target.schema, 'findOne', key, undefined);
  const { collation } = guardOf(target.schema, plan.filter).options;
  if (collation !== undefined) plan = planFor(target.schema, 'findOne', key, { collation });
  if (values !== undefined && Object.prototype.toString.call(values) !== '[object Object]') {
    throw new TacitError('INVALID_ARGUMENT', 'The values of findOrCreate must be an object of fields, or left out.');
  }
  const work = (): Promise<Instance> => findElseCreate(target, plan, { ...values, ...key }, options);
  const attempt = scopeFor(target)?.attempt;
  // A hook may be what an earlier call is waiting for, through a promise of the program's own.
  return attempt === undefined || context.current.inHook ? work() : afterEarlierCalls(attempt, work);
}

/** A call from a validator does not wait for the call that is being validated. */
async function afterEarlierCalls(attempt: Attempt, work: () => Promise<Instance>): Promise<Instance> {
  const holder = new LockHolder();
  const last = lastCalls.get(attempt);
  const turn = last && holder.waitFor(last);
  if (last === undefined || turn !== undefined) lastCalls.set(attempt, holder);
  try {
    if (turn !== undefined) await turn;
    return await holder.run(work);
  } finally {
    holder.release();
  }
}
