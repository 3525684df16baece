import type { Document, ExplainVerbosityLike } from 'mongodb';
import { loadValue, READ_OPTIONS } from '../../codec/index.js';
import { aggregateCommand, crud, scopeFor, idKey, notInTransaction, send, Stream } from '../../gateway/index.js';
import { type QueryPlan, resolvePath, implicitFilterOf } from '../../query/index.js';
import { lookups } from '../write/batchers.js';
import type { TargetResolver, ModelTarget } from '../target/resolver.js';
import { afterLoad, hydrate } from './hydrate.js';
import { assertLockable, lock } from './lock.js';
import { hasRelations, include } from './relations.js';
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

type Shape = Partial<Pick<QueryPlan, 'lock' | 'include' | 'scopes' | 'counts' | 'projection' | 'options'>>;

/** Turns documents into instances as `plan` asks. Gives a promise only if there is something to wait for. */
function materialize(
  target: ModelTarget,
  documents: readonly Document[],
  plan?: Shape,
): Instance[] | Promise<Instance[]> {
  const instances = hydrate(target, documents, plan?.projection?.selection);
  if (plan === undefined || (!plan.lock && !hasRelations(plan)))
    return afterLoad(target.schema, instances)?.then(() => instances) ?? instances;
  return (async () => {
    if (plan.lock) await lock(target, documents);
    if (hasRelations(plan)) await include(target, instances, plan);
    await afterLoad(target.schema, instances);
    return instances;
  })();
}

export function materializeOne(
  target: ModelTarget,
  document: Document | null,
  plan?: Shape,
): Instance | null | Promise<Instance> {
  if (document === null) return null;
  const made = materialize(target, [document], plan);
  return Array.isArray(made) ? (made[0] as Instance) : made.then(([instance]) => instance as Instance);
}

export async function find(target: ModelTarget, plan: QueryPlan): Promise<Instance[]> {
  return materialize(
    target,
    await crud.readAll(crud.findCommand(target, plan.filter, findOptions(target, plan))),
    plan,
  );
}

export async function findOne(target: ModelTarget, plan: QueryPlan): Promise<Instance | null> {
  return materializeOne(target, await crud.findOne(target, plan.filter, findOptions(target, plan)), plan);
}

/** The stored document with a compiled id. Lookups that wait in a transaction's queue together share a command. */
export function lookUp(
  target: ModelTarget,
  id: unknown,
  withDeleted: boolean,
  options?: Document,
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
    run: (all) =>
      target.namespace.collection.findOne({ _id: id, ...scope } as Document, Object.assign(all, READ_OPTIONS)),
  });
}

async function matchingIds(target: ModelTarget, plan: QueryPlan): Promise<Document[]> {
  const options = { ...findOptions(target, plan), projection: { _id: 1 } };
  const documents = await crud.readAll(crud.findCommand(target, plan.filter, options));
  if (plan.lock) await lock(target, documents);
  return documents;
}

export async function count(target: ModelTarget, plan: QueryPlan): Promise<number> {
  if (plan.lock) return (await matchingIds(target, plan)).length;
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
  return values.map((value) => loadValue(type.kind === 'array' ? type.of : type, value));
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
  return new Stream({
    async start() {
      const target = resolver.target();
      await target.ready();
      return crud.findCommand(target, plan.filter, { batchSize: STREAM_BATCH_SIZE, ...findOptions(target, plan) });
    },
    convert: (documents, target) => materialize(target as ModelTarget, documents, plan),
  });
}
