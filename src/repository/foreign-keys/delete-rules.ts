import type { Document } from 'mongodb';
import { constantDefaultOf, sameStored } from '../../codec/index.js';
import { tenantKey, type TenantValue } from '../../context/index.js';
import { TacitError } from '../../errors/index.js';
import { idKey } from '../../gateway/index.js';
import { classFilterOf } from '../../query/index.js';
import { waitsForRemoval } from '../../schema/index.js';
import { storedTenantOf } from '../tenancy/ambient-tenant.js';
import { type ChangeSet, keyChanged, type RowChange } from './change-set.js';
import type { ForeignKey } from './graph.js';
import { classesWith, isByDefault, isOfClass, type Row, type Table } from './table.js';

const GONE = Symbol('gone');

/** Parents of one table whose deleted mark moves the same way. A live row's mark is null. */
interface Move {
  readonly table: Table;
  readonly from: unknown;
  readonly to: unknown;
  readonly parents: Map<string, Row>;
}

/** A child that forbids a delete, unless the same write deletes it too. */
interface Restriction {
  readonly key: ForeignKey;
  readonly table: Table;
  readonly row: Row;
  readonly isFinal: boolean;
}

export function sameTenant(one: unknown, other: unknown): boolean {
  return one === null || other === null
    ? one === other
    : tenantKey(one as TenantValue) === tenantKey(other as TenantValue);
}

function movesOf(changes: readonly RowChange[]): Move[] {
  const moves = new Map<string, Move>();
  for (const { table, id, before, after } of changes) {
    if (before === undefined || table.referrers.length === 0) continue;
    const [from, to] = after === undefined ? [null, GONE] : [table.markOf(before), table.markOf(after)];
    if (sameStored(from, to)) continue;
    const name = `${table.namespace.key} ${to === GONE ? '' : idKey([from, to])}`;
    if (!moves.has(name)) moves.set(name, { table, from, to, parents: new Map() });
    moves.get(name)?.parents.set(idKey(id), before);
  }
  return [...moves.values()];
}

/** Matches the documents whose key is one of `ids`, as stored or by their class's default. */
function referringTo(key: ForeignKey, ids: readonly unknown[]): Document {
  const { child, field } = key;
  const named = { [field.stored]: { $in: ids } };
  const missing = { [field.stored]: field.nullable ? { $exists: false } : null };
  const classes = classesWith(key);
  const byDefault = classes.flatMap((own): Document[] => {
    const value = constantDefaultOf(own, field.stored);
    if (value === undefined || !ids.map(idKey).includes(idKey(value))) return [];
    // A document of an unknown variant loads as the root class.
    return [{ ...missing, [child.typeKey]: own.variant ?? { $nin: classes.flatMap(({ variant }) => variant ?? []) } }];
  });
  return { ...(byDefault.length === 0 ? named : { $or: [named, ...byDefault] }), ...classFilterOf(child, true) };
}

/** The children that a move may affect, of every tenant. */
function childFilter(key: ForeignKey, { from, to, parents }: Move): Document | undefined {
  const { child, rule } = key;
  const ids = [...parents.values()].map(({ _id }): unknown => _id);
  const filter = referringTo(key, ids);
  const mark = child.deletedAt?.stored;
  if (from !== null) return rule === 'cascade' && mark !== undefined ? { ...filter, [mark]: from } : undefined;
  if (to === GONE) return filter;
  if (waitsForRemoval(rule, child)) return undefined;
  return mark === undefined ? filter : { ...filter, [mark]: rule === 'cascade' ? { $in: [null, to] } : null };
}

/** One tenant's delete must not reach another tenant's children, nor those that have no tenant. */
function assertReachable({ child, parent }: ForeignKey, tenant: unknown): void {
  const ambient = storedTenantOf(child);
  if (ambient === undefined || sameTenant(ambient, tenant)) return;
  throw new TacitError(
    'REFERENCE_VIOLATION',
    `This write would change a ${parent.name} that ${child.name} documents of other tenants, or of none, refer to. ` +
      'Make it inside db.within({ tenant: ALL_TENANTS }, fn).',
  );
}

/** A child's row after its parent's move. It is the same row if the move does not concern it. */
function cascaded(
  table: Table,
  { before, after }: Pick<RowChange, 'before'> & { after: Row },
  { from, to }: Move,
): Row | undefined {
  if (to === GONE) return undefined;
  const mark = table.markOf(after);
  if (before === undefined || !sameStored(table.markOf(before), mark)) return after;
  if (sameStored(mark, from)) return table.withMark(after, to);
  // A restore knows the children that went with a parent by their equal times, and this child was deleted by itself.
  return from === null && sameStored(mark, to) ? table.withMark(after, new Date(Number(to) - 1)) : after;
}

class DeleteRules {
  readonly #changes: ChangeSet;
  readonly #restrictions: Restriction[] = [];

  constructor(changes: ChangeSet) {
    this.#changes = changes;
  }

  /** A row moves once, or twice if it is then deleted for good, so cycles end. */
  async apply(): Promise<void> {
    for (let level = this.#changes.all; level.length > 0;) {
      const next: RowChange[][] = [];
      for (const move of movesOf(level)) {
        for (const key of move.table.referrers) next.push(await this.#follow(key, move));
      }
      level = next.flat();
    }
    for (const restriction of this.#restrictions) this.#judge(restriction);
    const changes = this.#changes.all;
    for (const table of new Set(changes.map((change) => change.table))) {
      const own = changes.filter((change) => change.table === table);
      for (const key of table.referrers) await this.#refuseChangeOfClass(key, table, own);
    }
  }

  /** A replacement can take a parent out of the variant that its children refer to. That is no delete, so no rule applies. */
  async #refuseChangeOfClass(key: ForeignKey, parents: Table, changes: readonly RowChange[]): Promise<void> {
    const { child, parent, field } = key;
    const ids = changes
      .filter(({ before, after }) => before && after && isOfClass(before, parent) && !isOfClass(after, parent))
      .map(({ id }) => id);
    if (ids.length === 0) return;
    const table = parents.related(child);
    for (const row of await table.read(referringTo(key, ids))) {
      const known = this.#changes.get(table, row._id);
      if (known !== undefined && (!known.after || keyChanged(known, key) || !isOfClass(known.after, child))) continue;
      throw new TacitError(
        'REFERENCE_VIOLATION',
        `This write would give a ${parent.name} another class, and a ${child.name} refers to it in ` +
          `"${field.property}". Replace it through ${parent.name}, or first give its children another parent.`,
      );
    }
  }

  /** Gives the changes of the children whose own children are affected in turn. */
  async #follow(key: ForeignKey, move: Move): Promise<RowChange[]> {
    const filter = childFilter(key, move);
    if (filter === undefined) return [];
    const table = move.table.related(key.child);
    const moved: RowChange[] = [];
    for (const row of await table.read(filter)) {
      const known = this.#changes.get(table, row._id);
      // A key that this very write has stored is checked as such, and is never cleared or deleted in silence.
      if (known !== undefined && (known.after === undefined || keyChanged(known, key))) continue;
      if (!this.#isChild(key, move, table, row)) continue;
      const current = known?.after ?? row;
      const after =
        key.rule === 'nullify'
          ? table.withDefaults({ ...current, [key.field.stored]: key.field.nullable ? null : undefined })
          : cascaded(table, { before: known ? known.before : row, after: current }, move);
      // A removed key shows its default, which may name this very parent.
      const staysChild = key.rule === 'nullify' && sameStored(after?.[key.field.stored] ?? null, row[key.field.stored]);
      // A default may come from the request, as the current user's id does, so nothing is deleted on its word.
      const isUnsure = key.rule === 'cascade' && move.from === null && isByDefault(row, key);
      if (key.rule === 'restrict' || staysChild || isUnsure) {
        this.#restrictions.push({ key, table, row, isFinal: move.to === GONE });
        continue;
      }
      if (after === current) continue;
      const change = this.#changes.reach(table, row);
      change.after = after;
      if (key.rule === 'cascade') moved.push(change);
    }
    return moved;
  }

  #isChild(key: ForeignKey, { table: parents, parents: rows }: Move, table: Table, row: Row): boolean {
    if (key.child.tenant === undefined) return true;
    const parent = rows.get(idKey(row[key.field.stored]));
    const [own, parentTenant] = [table.tenantOf(row), parent ? parents.tenantOf(parent) : null];
    // A document from before its model had a tenant has none, and its keys hold all the same.
    if (own !== null && parentTenant !== null) return sameTenant(parentTenant, own);
    assertReachable(key, own);
    return true;
  }

  #judge({ key, table, row, isFinal }: Restriction): void {
    const known = this.#changes.get(table, row._id);
    const after = known === undefined ? row : known.after;
    if (after === undefined || !isOfClass(after, key.child)) return;
    const isLive = table.markOf(after) === null;
    if (!isLive && !isFinal) return;
    const reason = {
      restrict: "with onDelete: 'restrict'",
      nullify: 'which has it as the default and is not nullable',
      cascade: 'by a default that is not stored',
    }[key.rule];
    throw new TacitError(
      'REFERENCE_VIOLATION',
      `This ${key.parent.name} cannot be deleted, since a ${isLive ? '' : 'soft-deleted '}${key.child.name} refers ` +
        `to it in "${key.field.property}", ${reason}. Delete those first${isLive ? '' : ', with force: true'}, ` +
        'or give them another parent.',
    );
  }
}

/** Adds to `changes` what their deletes and restores mean for the children, through all levels. It only reads. */
export function applyDeleteRules(changes: ChangeSet): Promise<void> {
  return new DeleteRules(changes).apply();
}
