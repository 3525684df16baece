import type { Document, ExplainVerbosityLike } from 'mongodb';
import { loadValue, READ_OPTIONS } from '../../codec/index.js';
import type { Concerns } from '../../context/index.js';
import {
  aggregateCommand,
  crud,
  firstMatch,
  scopeFor,
  idKey,
  notInTransaction,
  send,
  Stream,
} from '../../gateway/index.js';
import { type QueryPlan, resolvePath, implicitFilterOf, isByDistance } from '../../query/index.js';
import { lookups } from '../write/batchers.js';
import type { TargetResolver, ModelTarget } from '../target/resolver.js';
import { assertLockable, lock } from './lock.js';
import { materialize, materializeOne, materializeUntilFailure } from './materialize.js';
import { inCollectionOf, readPastMisfits } from './misfits.js';
import type { Instance } from '../instance/state.js';

/** Left to itself, the server sends 16 MB at a time, which is many times that as instances. */
const STREAM_BATCH_SIZE = 1_000;

function findOptions(target: ModelTarget, plan: QueryPlan): Document {
  if (plan.lock) assertLockable(target);
  const options: Document = { ...plan.options, ...READ_OPTIONS };
  if (plan.sort !== undefined) options.sort = plan.sort;
  if (plan.skip !== undefined) options.skip = plan.skip;
  if (plan.limit !== undefined) options.limit = plan.limit;
  if (plan.projection !== undefined) options.projection = plan.projection.projection;
  return options;
}

/**
 * A list is loaded from the server's bytes, unless a step before loading must look into its documents. A single
 * document is not, since it is often saved next, and a save needs it decoded.
 */
function listOptions(target: ModelTarget, plan: QueryPlan): Document {
  const options = findOptions(target, plan);
  options.raw = !plan.lock && plan.onInvalid === undefined;
  return options;
}

export async function find(target: ModelTarget, plan: QueryPlan): Promise<Instance[]> {
  const read = (limit: number | undefined): Promise<Document[]> =>
    crud.readAll(crud.findCommand(target, plan.filter, listOptions(target, { ...plan, limit })));
  return materialize(target, await (plan.onInvalid ? readPastMisfits(target, plan, read) : read(plan.limit)), plan);
}

export async function findOne(target: ModelTarget, plan: QueryPlan): Promise<Instance | null> {
  if (plan.onInvalid !== undefined) return (await find(target, { ...plan, limit: 1 }))[0] ?? null;
  return materializeOne(target, await firstDocument(target, plan), plan);
}

function firstDocument(target: ModelTarget, plan: QueryPlan): Promise<Document | null> {
  const { filter, sort, skip, projection, options, lock: locks } = plan;
  if (locks || (sort ?? skip ?? projection ?? options) !== undefined)
    return crud.findOne(target, filter, findOptions(target, plan));
  return crud.read(target, 'findOne', undefined, (_, all) => firstMatch(target, filter, all, READ_OPTIONS), filter);
}

/** The stored document with a compiled id. Lookups that wait in a transaction's queue together share a command. */
export function lookUp(
  target: ModelTarget,
  id: unknown,
  withDeleted: boolean,
  options?: Concerns,
): Promise<Document | null> {
  const scope = implicitFilterOf(target.schema, withDeleted);
  const key = scopeFor(target) && idKey(id);
  let group = withDeleted ? target.groups.findAny : target.groups.find;
  // A batch has one filter, and one transaction may serve several tenants.
  if (target.schema.tenant !== undefined) group += ` ${idKey(scope?.[target.schema.tenant.stored] ?? null)}`;
  return send({
    operation: 'findOne',
    target,
    access: 'read',
    options,
    batch: key === undefined ? undefined : { batcher: lookups, group, document: key, item: { id, key, scope } },
    run: (all) => firstMatch(target, { _id: id, ...scope }, all, READ_OPTIONS),
  });
}

async function matchingIds(target: ModelTarget, plan: QueryPlan): Promise<Document[]> {
  const options = { ...findOptions(target, plan), projection: { _id: 1 } };
  const documents = await crud.readAll(crud.findCommand(target, plan.filter, options));
  if (plan.lock) await lock(target, documents);
  return documents;
}

export async function count(target: ModelTarget, plan: QueryPlan): Promise<number> {
  if (plan.lock || isByDistance(plan.filter)) return (await matchingIds(target, plan)).length;
  const options = { ...plan.options, skip: plan.skip, limit: plan.limit };
  return await crud.read(target, 'countDocuments', options, (collection, all) =>
    collection.countDocuments(plan.filter, all),
  );
}

export async function exists(target: ModelTarget, plan: QueryPlan): Promise<boolean> {
  return (await matchingIds(target, { ...plan, limit: 1 })).length > 0;
}

export async function distinct(target: ModelTarget, path: string, plan: QueryPlan): Promise<unknown[]> {
  const { stored, type } = resolvePath(target.schema, path);
  if (plan.lock) await matchingIds(target, plan);
  const values = await crud.read(target, 'distinct', { ...plan.options, ...READ_OPTIONS }, (collection, all) =>
    collection.distinct(stored, plan.filter, all),
  );
  try {
    return values.map((value) => loadValue(type.kind === 'array' ? type.of : type, value, stored));
  } catch (error) {
    throw inCollectionOf(target, error);
  }
}

export async function summarize(
  target: ModelTarget,
  plan: QueryPlan,
  pipeline: readonly Document[],
): Promise<Document[]> {
  if (plan.lock) await matchingIds(target, plan);
  return await crud.readAll(aggregateCommand(target, pipeline, { ...plan.options, ...READ_OPTIONS }));
}

export function explain(target: ModelTarget, plan: QueryPlan, verbosity?: ExplainVerbosityLike): Promise<Document> {
  if (scopeFor(target) !== undefined) {
    throw notInTransaction('MongoDB cannot explain a query in a transaction', 'Wrap the call in db.outside(fn).');
  }
  const options = { ...findOptions(target, plan), promoteLongs: true };
  return crud.read(target, 'explain', options, (collection, all) =>
    collection.find(plan.filter, all).explain(verbosity ?? true),
  );
}

export function stream(resolver: TargetResolver, plan: QueryPlan): AsyncIterableIterator<Instance> {
  // Documents that are passed over do not count towards a limit, so the server cannot apply it.
  const countsHere = plan.onInvalid !== undefined && plan.skip === undefined && plan.limit !== undefined;
  let left = countsHere ? (plan.limit as number) : Infinity;
  return new Stream({
    async start() {
      const target = resolver.target();
      await target.ready();
      const options = listOptions(target, countsHere ? { ...plan, limit: undefined } : plan);
      return crud.findCommand(target, plan.filter, { batchSize: STREAM_BATCH_SIZE, ...options });
    },
    async convert(documents, target) {
      let items: Instance[] = [];
      for (let start = 0; start < documents.length && left > 0;) {
        const part = documents.slice(start, (start += left));
        const made = await materializeUntilFailure(target as ModelTarget, part, plan);
        items = items.concat(made.items);
        left -= made.items.length;
        if (made.failure !== undefined) return { last: items, failure: made.failure };
      }
      return left === 0 ? { last: items } : items;
    },
  });
}
