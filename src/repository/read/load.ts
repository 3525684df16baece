import {
  type Included,
  type IncludedAs,
  type IncludePath,
  invalidArgument,
  type Loaded,
  Query,
  type RelatedAt,
  resolveRelation,
  type Shape,
} from '../../query/index.js';
import type { EntitySchema } from '../../schema/index.js';
import { trackCall } from '../../transaction/index.js';
import { showAssignedKeys } from '../instance/assigned-relations.js';
import type { Instance, TrackedInstance } from '../instance/state.js';
import { trackedAtHome } from '../instance/tracked-instance.js';
import type { ModelTarget } from '../target/resolver.js';
import { include } from './relations.js';

/** Instances whose relations the same queries load. */
interface Group {
  readonly target: ModelTarget;
  readonly schema: EntitySchema;
  readonly members: TrackedInstance[];
}

/** The variants of one model share their queries, unless a path belongs to one variant alone. */
function groupsOf(allTracked: readonly TrackedInstance[], paths: readonly unknown[]): Group[] {
  const heads = paths.map((path) => String(path).split('.', 1)[0] as string);
  const groups: Group[] = [];
  for (const tracked of allTracked) {
    const { target, schema: own } = tracked;
    const { root } = own;
    const schema = heads.every((name) => root.relations.has(name) || root.byProperty.has(name)) ? root : own;
    const group = groups.find((other) => other.schema === schema && other.target.databaseRef === target.databaseRef);
    if (group === undefined) groups.push({ target, schema, members: [tracked] });
    else group.members.push(tracked);
  }
  return groups;
}

/** A key that a projection left out would pass for a missing one. */
function assertKeysLoaded({ instance, state, schema }: TrackedInstance, keys: readonly string[]): void {
  for (const key of keys) {
    const names = key.split('.');
    let selected: unknown = state.source?.selection;
    if (selected === undefined || (names.length === 1 && instance[key] !== undefined)) continue;
    for (const name of names) if (selected instanceof Map) selected = selected.get(name);
    if (selected !== undefined) continue;
    throw invalidArgument(`load() needs ${schema.name}.${key}, which the projection left out. Select it, or reload().`);
  }
}

async function loadOnto(given: unknown, parameters: readonly unknown[]): Promise<void> {
  const allTracked = [...new Set(Array.isArray(given) ? (given as unknown[]) : [given])].map(trackedAtHome);
  for (const { instance, schema, target } of allTracked) showAssignedKeys(instance, schema, target);
  const paths = parameters.flat().filter((parameter) => typeof parameter !== 'function');
  const planned = groupsOf(allTracked, paths).map((group) => {
    const plans = Query.relationPlans(group.schema, parameters);
    const keys = (plans.include ?? []).flatMap((path) => resolveRelation(group.schema, path).key ?? []);
    for (const tracked of group.members) assertKeysLoaded(tracked, keys);
    return { ...group, plans };
  });
  for (const { target, schema, members, plans } of planned) {
    const owners = members.map(({ instance }): Instance => instance);
    await include(target, owners, plans, { schema, isUndoable: true });
  }
}

/** Loads one relation of each instance as `scope` narrows, orders and selects it. Its limit applies to each instance. */
export function load<T extends object, P extends string, Item>(
  instances: readonly T[],
  path: IncludePath<T, P>,
  scope: (query: Query<RelatedAt<T, P>>) => Query<RelatedAt<T, P>, Item>,
): Promise<IncludedAs<T, P, Item>[]>;
/** Loads one relation of an instance as `scope` narrows, orders and selects it. */
export function load<T extends object, P extends string, Item>(
  instance: T,
  path: IncludePath<T, P>,
  scope: (query: Query<RelatedAt<T, P>>) => Query<RelatedAt<T, P>, Item>,
): Promise<IncludedAs<T, P, Item>>;
/** Loads relations onto a list of instances, with one query for each relation, and gives the list back. */
export function load<T extends object, P extends string>(
  instances: readonly T[],
  ...paths: (IncludePath<T, P> | readonly IncludePath<T, P>[])[]
): Promise<Included<T, P>[]>;
/**
 * Loads relations onto an instance that the program already has, and gives the instance back. A rollback takes them
 * off again. Rejects with `INVALID_ARGUMENT` for an unknown relation, or one whose key a projection left out.
 *
 * @example
 * ```ts
 * const order = await Order.query().firstOrFail();
 * const { customer } = await load(order, 'customer');
 * ```
 */
export function load<T extends object, P extends string, Members = T>(
  instance: T & Shape<Members>,
  ...paths: (IncludePath<Members, P> | readonly IncludePath<Members, P>[])[]
): Promise<Loaded<Members, P> & T>;
export function load(given: object, ...parameters: unknown[]): Promise<unknown> {
  return trackCall(() => loadOnto(given, parameters).then(() => given));
}
