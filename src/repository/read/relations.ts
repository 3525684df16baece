import type { Document } from 'mongodb';
import { noteCount } from '../../codec/index.js';
import { idKey, scopeFor } from '../../gateway/index.js';
import { countPropertyOf, ownsKey, planOfAll, type QueryPlan, type RelationPlans } from '../../query/index.js';
import { type ClassSchema, type FieldSchema, itemTypeOf } from '../../schema/index.js';
import { assign, type Instance } from '../instance/state.js';
import type { ModelTarget } from '../target/resolver.js';
import { afterLoad, hydrate } from './hydrate.js';
import { noteRelation } from './loaded-relations.js';
import { assertLockable, lock } from './lock.js';
import { withoutMisfits } from './misfits.js';
import { type Keys, keysOf, type Link, linkOf } from './relation-link.js';
import { countRelated, findRelated, KEYS_PER_QUERY, type Matches } from './relation-queries.js';

/** One segment of the paths to load: a relation, or an embedded field on the way to one. */
interface Branch {
  isLoaded: boolean;
  plan: QueryPlan | undefined;
  count: QueryPlan | undefined;
  readonly below: Tree;
}

type Tree = Map<string, Branch>;

const SHARED_OPTIONS = ['readConcern', 'readPreference', 'comment', 'maxTimeMS'];

/** What the queries for relations take over from the query for their owners. */
interface Source {
  readonly target: ModelTarget;
  readonly options: Document;
  readonly onInvalid: QueryPlan['onInvalid'];
  /** Whether the program had the owners before this call, so that a rollback must take the relations off again. */
  readonly isUndoable: boolean;
}

function branchAt(tree: Tree, path: string): Branch {
  let level = tree;
  let branch: Branch | undefined;
  for (const name of path.split('.')) {
    if (branch !== undefined) branch.isLoaded = true;
    branch = level.get(name);
    if (branch === undefined)
      level.set(name, (branch = { isLoaded: false, plan: undefined, count: undefined, below: new Map() }));
    level = branch.below;
  }
  return branch as Branch;
}

function grow(tree: Tree, { include, scopes, counts }: RelationPlans): Tree {
  for (const path of include ?? []) branchAt(tree, path).isLoaded = true;
  for (const [path, plan] of counts ?? []) branchAt(tree, path).count = plan;
  for (const [path, plan] of scopes ?? []) {
    const branch = branchAt(tree, path);
    branch.plan = plan;
    grow(branch.below, plan);
  }
  return tree;
}

export function hasRelations(plan: RelationPlans | undefined): boolean {
  return plan !== undefined && ((plan.include?.length ?? 0) > 0 || plan.counts !== undefined);
}

/** Loads and counts the relations that `plan` names onto `owners`, with one query for each. */
export async function include(
  target: ModelTarget,
  owners: readonly Instance[],
  plan: RelationPlans & Pick<QueryPlan, 'options' | 'onInvalid'>,
  { schema = target.schema, isUndoable = false }: { schema?: ClassSchema; isUndoable?: boolean } = {},
): Promise<void> {
  const shared = Object.entries(plan.options ?? {}).filter(([name]) => SHARED_OPTIONS.includes(name));
  // A related document has no place among the query's own results.
  const onInvalid: Source['onInvalid'] = plan.onInvalid && ((error) => plan.onInvalid?.(error, 0));
  const source = { target, options: Object.fromEntries(shared), onInvalid, isUndoable };
  await descend(source, schema, owners, grow(new Map(), plan));
}

async function descend(source: Source, schema: ClassSchema, owners: readonly Instance[], tree: Tree): Promise<void> {
  if (owners.length === 0) return;
  for (const [name, branch] of tree) {
    const relation = schema.relations.get(name);
    if (relation === undefined) {
      const item = itemTypeOf((schema.byProperty.get(name) as FieldSchema).type);
      const embedded = owners.flatMap((owner) => itemsIn(owner[name]));
      if (item.kind === 'embedded') await descend(source, item.schema, embedded, branch.below);
      continue;
    }
    const link = linkOf(source.target, schema, relation);
    if (branch.isLoaded) await loadRelation(source, link, owners, branch);
    if (branch.count !== undefined) await countRelation(source, link, owners, branch.count);
  }
}

function itemsIn(value: unknown): Instance[] {
  if (value === undefined || value === null) return [];
  if (Array.isArray(value)) return value.flatMap(itemsIn);
  return value instanceof Map ? [...value.values()].flatMap(itemsIn) : [value as Instance];
}

/** Some owners, each with the names of its keys, whose related documents one query finds. */
interface Batch {
  readonly keys: Keys;
  readonly owners: [owner: Instance, names: string[]][];
}

/** An owner's keys stay together, so that one query orders all of its related documents. */
function batchesOf(link: Link, owners: readonly Instance[]): Batch[] {
  const batches: Batch[] = [];
  for (const owner of owners) {
    const keys = keysOf(link, owner);
    let batch = batches.at(-1);
    const added = keys.filter(([name]) => batch?.keys.has(name) !== true).length;
    if (batch === undefined || (added > 0 && batch.keys.size + added > KEYS_PER_QUERY))
      batches.push((batch = { keys: new Map(), owners: [] }));
    for (const [name, stored] of keys) batch.keys.set(name, stored);
    batch.owners.push([owner, keys.map(([name]) => name)]);
  }
  return batches;
}

function put(source: Source, { target }: Link, owner: Instance, property: string, value: unknown): void {
  const attempt = source.isUndoable ? scopeFor(target)?.attempt : undefined;
  if (attempt === undefined) owner[property] = value;
  else attempt.undoLog.onUndo(assign(owner, { [property]: value }));
}

/** Gives each owner's documents, within the plan's skip and limit. */
function picker({ relation }: Link, plan: QueryPlan, { byKey, all }: Matches): (names: string[]) => Document[] {
  const ranks = ownsKey(relation) && plan.sort ? new Map(all.map((document, rank) => [document, rank])) : undefined;
  const { skip = 0, limit = Infinity } = plan;
  return (names) => {
    const documents = names.flatMap((name) => byKey.get(name) ?? []);
    if (ranks !== undefined) documents.sort((a, b) => (ranks.get(a) as number) - (ranks.get(b) as number));
    return documents.slice(skip, skip + limit);
  };
}

async function loadRelation(source: Source, link: Link, owners: readonly Instance[], branch: Branch): Promise<void> {
  const { target, relation } = link;
  const isSingle = relation.kind === 'belongsTo' || relation.kind === 'hasOne';
  const given = branch.plan ?? planOfAll(target.schema);
  const plan: QueryPlan = { onInvalid: source.onInvalid, ...given, options: { ...source.options, ...given.options } };
  if (isSingle && plan.sort !== undefined) plan.limit = 1;
  if (plan.lock) assertLockable(target);

  const documents = new Map<string, Document>();
  const idsByOwner: [owner: Instance, ids: string[]][] = [];
  for (const batch of batchesOf(link, owners)) {
    if (batch.keys.size > 0) await target.ready();
    const pick = batch.keys.size > 0 ? picker(link, plan, await findRelated(link, batch.keys, plan)) : () => [];
    for (const [owner, names] of batch.owners) {
      const picked = pick(names).slice(0, isSingle ? 1 : undefined);
      const ids = picked.map((document) => idKey(document._id));
      ids.forEach((id, index) => documents.set(id, picked[index] as Document));
      idsByOwner.push([owner, ids]);
    }
  }

  const picked = [...documents.values()];
  const found = plan.onInvalid === undefined ? picked : await withoutMisfits(target, picked, plan);
  const related = hydrate(target, found, plan.projection?.selection);
  if (plan.lock) await lock(target, found);
  const byId = new Map(found.map((document, index) => [idKey(document._id), related[index]]));
  for (const [owner, ids] of idsByOwner) {
    const matches = ids.flatMap((id) => byId.get(id) ?? []);
    put(source, link, owner, relation.property, isSingle ? (matches[0] ?? null) : matches);
    const keys = keysOf(link, owner).map(([name]) => name);
    const undo = noteRelation(owner, relation.property, { related: [...matches], keys });
    if (source.isUndoable) scopeFor(target)?.attempt.undoLog.onUndo(undo);
  }
  await descend(
    { ...source, target, onInvalid: plan.onInvalid, isUndoable: false },
    target.schema,
    related,
    branch.below,
  );
  await afterLoad(target.schema, related);
}

async function countRelation(source: Source, link: Link, owners: readonly Instance[], given: QueryPlan): Promise<void> {
  const plan = { ...given, options: { ...source.options, ...given.options } };
  const property = countPropertyOf(link.relation);
  for (const batch of batchesOf(link, owners)) {
    if (batch.keys.size > 0) await link.target.ready();
    const counts = batch.keys.size > 0 ? await countRelated(link, batch.keys, plan) : undefined;
    for (const [owner, names] of batch.owners) {
      const total = names.reduce((sum, name) => sum + (counts?.get(name) ?? 0), 0);
      put(source, link, owner, property, link.relation.kind === 'hasOne' ? Math.min(total, 1) : total);
      noteCount(owner, property);
    }
  }
}
