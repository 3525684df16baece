import type { Document } from 'mongodb';
import { InvalidStoredValueError } from '../../errors/index.js';
import type { QueryPlan } from '../../query/index.js';
import type { Instance } from '../instance/state.js';
import type { ModelTarget } from '../target/resolver.js';
import { afterLoad, hydrate } from './hydrate.js';
import { lock } from './lock.js';
import { inCollectionOf, withoutMisfits } from './misfits.js';
import { hasRelations, include } from './relations.js';

type Shape = Partial<
  Pick<QueryPlan, 'lock' | 'include' | 'scopes' | 'counts' | 'projection' | 'options' | 'onInvalid'>
>;

/** Turns documents into instances as `plan` asks. Gives a promise only if there is something to wait for. */
export function materialize(
  target: ModelTarget,
  documents: readonly Document[],
  plan?: Shape,
): Instance[] | Promise<Instance[]> {
  let instances: Instance[];
  try {
    instances = hydrate(target, documents, plan?.projection?.selection);
  } catch (error) {
    throw inCollectionOf(target, error);
  }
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

/** The instances that come before the first failure to load a document or its relations, and that failure. */
export async function materializeUntilFailure(
  target: ModelTarget,
  documents: readonly Document[],
  plan: Shape,
): Promise<{ items: Instance[]; failure?: { error: unknown } }> {
  if (plan.onInvalid !== undefined) {
    const kept: Document[] = [];
    const failure = await withoutMisfits(target, documents, plan, kept).then(
      () => undefined,
      (error: unknown) => ({ error }),
    );
    return { items: await materialize(target, kept, plan), failure };
  }
  try {
    return { items: await materialize(target, documents, plan) };
  } catch (error) {
    if (!(error instanceof InvalidStoredValueError)) throw error;
    if (documents.length <= 1) return { items: [], failure: { error } };
  }
  const half = Math.ceil(documents.length / 2);
  const front = await materializeUntilFailure(target, documents.slice(0, half), plan);
  if (front.failure !== undefined) return front;
  const back = await materializeUntilFailure(target, documents.slice(half), plan);
  return { ...back, items: [...front.items, ...back.items] };
}
