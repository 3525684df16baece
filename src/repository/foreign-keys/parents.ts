import type { Document } from 'mongodb';
import type { TenantValue } from '../../context/index.js';
import { TacitError } from '../../errors/index.js';
import { idKey } from '../../gateway/index.js';
import { classFilterOf } from '../../query/index.js';
import { waitsForRemoval } from '../../schema/index.js';
import type { Attempt } from '../../transaction/index.js';
import { lock } from '../read/lock.js';
import { castTenant, storedTenantOf, tenantCondition } from '../tenancy/ambient-tenant.js';
import { type ChangeSet, keyChanged, type RowChange } from './change-set.js';
import { sameTenant } from './delete-rules.js';
import type { ForeignKey } from './graph.js';
import { isOfClass, type Row, type Table } from './table.js';

/** A parent that a child needs. A live child can be given only a live one. */
interface Need {
  readonly change: RowChange;
  readonly key: ForeignKey;
  readonly table: Table;
  readonly id: unknown;
  readonly mustBeLive: boolean;
  /** Undefined if any will do. */
  readonly tenant: unknown;
}

/** The parents that each attempt has locked, and cannot have deleted since. Many children of one parent lock it once. */
const held = new WeakMap<Attempt, { readonly parents: Set<string>; readonly rawWrites: number }>();

export function forgetParents(attempt: Attempt): void {
  held.get(attempt)?.parents.clear();
}

function heldBy(attempt: Attempt): Set<string> {
  const { rawWrites } = attempt.writeSet;
  let known = held.get(attempt);
  if (known?.rawWrites !== rawWrites) held.set(attempt, (known = { parents: new Set(), rawWrites }));
  return known.parents;
}

function tenantFor({ child, parent }: ForeignKey, own: unknown): unknown {
  if (parent.tenant === undefined) return undefined;
  if (child.tenant === undefined) return storedTenantOf(parent);
  return own === null ? null : castTenant(parent, own as TenantValue);
}

function needsOf(change: RowChange): Need[] {
  const { table, before, after } = change;
  if (after === undefined) return [];
  const mustBeLive = table.markOf(after) === null;
  const isRestored = before !== undefined && mustBeLive && table.markOf(before) !== null;
  return table.keys.flatMap((key) => {
    const id: unknown = after[key.field.stored];
    if (id === undefined || id === null || !isOfClass(after, key.child)) return [];
    const isKept = before !== undefined && !keyChanged(change, key) && isOfClass(before, key.child);
    if (isKept && (!isRestored || waitsForRemoval(key.rule, key.child))) return [];
    // A restore under ALL_TENANTS brings back what the delete took, which includes documents without a tenant.
    const takesAnyTenant = isKept && storedTenantOf(key.parent) === undefined;
    return {
      change,
      key,
      table: table.related(key.parent),
      id,
      mustBeLive,
      tenant: takesAnyTenant ? undefined : tenantFor(key, table.tenantOf(after)),
    };
  });
}

function conditionOf({ key: { parent }, mustBeLive, tenant }: Need): Document {
  const condition = classFilterOf(parent, !mustBeLive) ?? {};
  return parent.tenant === undefined || tenant === undefined
    ? condition
    : { ...condition, [parent.tenant.stored]: tenantCondition(tenant) };
}

function meets({ key, table, mustBeLive, tenant }: Need, parent: Row | undefined): boolean {
  if (parent === undefined || !isOfClass(parent, key.parent) || (mustBeLive && table.markOf(parent) !== null))
    return false;
  return tenant === undefined || sameTenant(tenant, table.tenantOf(parent));
}

/**
 * Locks the parents, and gives the needs that none meets. A read would not do: a transaction that deletes the parent at
 * the same time would see no child, and both would commit.
 */
async function lockParents(attempt: Attempt, needs: readonly Need[]): Promise<Need[]> {
  const groups = new Map<string, Need[]>();
  for (const need of needs) {
    const name = `${need.table.namespace.key} ${idKey(conditionOf(need))}`;
    if (groups.get(name)?.push(need) === undefined) groups.set(name, [need]);
  }
  const locked = heldBy(attempt);
  const unmet: Need[][] = [];
  for (const [name, group] of groups) {
    const { table } = group[0] as Need;
    const nameOf = (id: unknown): string => `${name} ${idKey(id)}`;
    const wanted = new Map(group.map(({ id }) => [nameOf(id), { _id: id }]));
    let rows: Row[] = [...wanted].flatMap(([parent, row]) => (locked.has(parent) ? [] : row));
    if (rows.length === 0) continue;
    const condition = conditionOf(group[0] as Need);
    if ((await lock(table, rows, condition)) < rows.length) {
      rows = await table.read({ _id: { $in: rows.map(({ _id }): unknown => _id) }, ...condition });
    }
    for (const { _id } of rows) locked.add(nameOf(_id));
    attempt.undoLog.onUndo(() => locked.clear());
    unmet.push(group.filter(({ id }) => !locked.has(nameOf(id))));
  }
  return unmet.flat();
}

function violation({ key: { child, parent, field }, mustBeLive }: Need): TacitError {
  const state = mustBeLive && parent.deletedAt !== undefined ? 'does not exist or is soft-deleted' : 'does not exist';
  return new TacitError(
    'REFERENCE_VIOLATION',
    `"${field.property}" of a ${child.name} names a ${parent.name} that ${state}. Store or restore the ${parent.name} ` +
      'first, or use another key.',
  );
}

/** Throws unless every stored key, and every key of a restored row, has its parent once `changes` are made. */
export async function requireParents(attempt: Attempt, changes: ChangeSet): Promise<void> {
  const needs = changes.all.flatMap(needsOf);
  const changeOf = ({ table, id }: Need): RowChange | undefined => changes.get(table, id);
  const inner = needs.filter((need) => changeOf(need) !== undefined);
  let unmet = await lockParents(
    attempt,
    needs.filter((need) => changeOf(need) === undefined),
  );
  for (;;) {
    unmet = [...unmet, ...inner.filter((need) => !meets(need, changeOf(need)?.after))];
    let hasWithdrawn = false;
    for (const need of unmet.splice(0)) {
      const { change } = need;
      const { table, written, after } = change;
      if (written === undefined || after === undefined || table.markOf(written) === null) throw violation(need);
      if (keyChanged(change, need.key) || !need.mustBeLive) throw violation(need);
      // A child that would come back with one parent stays deleted while it lacks another, and so do its own children.
      hasWithdrawn ||= table.markOf(after) === null;
      change.after = table.withMark(after, table.markOf(written));
    }
    if (!hasWithdrawn) return;
  }
}
