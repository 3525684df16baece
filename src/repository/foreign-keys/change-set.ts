import type { Document, UpdateResult } from 'mongodb';
import { sameStored } from '../../codec/index.js';
import { crud, idKey } from '../../gateway/index.js';
import type { ForeignKey } from './graph.js';
import { MAX_ROWS, type Row, type Table, tooManyRows } from './table.js';

/** What becomes of one document. A row that is undefined does not exist. */
export interface RowChange {
  readonly table: Table;
  readonly id: unknown;
  readonly before: Row | undefined;
  /** The row as the caller's own write leaves it. */
  readonly written: Row | undefined;
  /** The row once the rules have been applied too. */
  after: Row | undefined;
}

function sameAt(name: string, one: Row | undefined, other: Row | undefined): boolean {
  return sameStored(one?.[name] ?? null, other?.[name] ?? null);
}

export function keyChanged({ before, after }: RowChange, { field }: ForeignKey): boolean {
  return !sameAt(field.stored, before, after);
}

/** The update that takes a row from `written` to `after`; undefined if they are the same. */
function updateFor(table: Table, written: Row, after: Row, now: Date): Document | undefined {
  const names = table.watched.filter((name) => !sameAt(name, written, after));
  if (names.length === 0) return undefined;
  const update: Record<string, Document> = {};
  for (const name of names) {
    const value: unknown = after[name];
    (update[value === undefined ? '$unset' : '$set'] ??= {})[name] = value === undefined ? true : value;
  }
  const { version, updatedAt, deletedAt } = table.schema;
  const staysDeleted = table.markOf(written) !== null && table.markOf(after) !== null;
  // Moving the time of a deletion is bookkeeping, which must not make a loaded instance stale.
  if (staysDeleted && names.every((name) => name === deletedAt?.stored)) return update;
  if (updatedAt !== undefined) (update.$set ??= {})[updatedAt.stored] = now;
  if (version !== undefined) update.$inc = { [version.stored]: 1 };
  return update;
}

interface Effect {
  readonly table: Table;
  /** Undefined for a delete. */
  readonly update: Document | undefined;
  readonly ids: unknown[];
}

/** The documents that one write changes, itself or through the rules. Nothing is sent until all is known to be allowed. */
export class ChangeSet {
  readonly #changes = new Map<string, RowChange>();

  get all(): RowChange[] {
    return [...this.#changes.values()];
  }

  get(table: Table, id: unknown): RowChange | undefined {
    return this.#changes.get(table.keyOf(id));
  }

  /** Notes what the caller's write does to a row, unless that is nothing that the rules look at. */
  addWritten(table: Table, before: Row | undefined, after: Row | undefined): void {
    const id: unknown = (before ?? after)?._id;
    const isSame = before && after && table.watched.every((name) => sameAt(name, before, after));
    if (id !== undefined && !isSame) this.#add({ table, id, before, written: after, after });
  }

  /** The change of a row that has just been read, for a rule to add to. */
  reach(table: Table, row: Row): RowChange {
    return this.get(table, row._id) ?? this.#add({ table, id: row._id, before: row, written: row, after: row });
  }

  /** The writes that the rules add to the caller's, one for all the rows that get the same. */
  effects(): Effect[] {
    const effects = new Map<string, Effect>();
    const now = new Date();
    for (const { table, id, written, after } of this.#changes.values()) {
      if (written === undefined || written === after) continue;
      const update = after && updateFor(table, written, after, now);
      if (after !== undefined && update === undefined) continue;
      const name = `${table.namespace.key} ${idKey(update ?? null)}`;
      if (effects.get(name)?.ids.push(id) === undefined) effects.set(name, { table, update, ids: [id] });
    }
    return [...effects.values()];
  }

  #add(change: RowChange): RowChange {
    if (this.#changes.set(change.table.keyOf(change.id), change).size > MAX_ROWS)
      throw tooManyRows(change.table.schema);
    return change;
  }
}

export async function sendEffects(effects: readonly Effect[]): Promise<void> {
  // Deletes go first, so that a restored row does not meet one that is leaving in a unique index.
  for (const { table, update, ids } of effects.toSorted((a, b) => Number(!!a.update) - Number(!!b.update))) {
    if (update === undefined) await crud.remove(table, 'deleteMany', { _id: { $in: ids } }, undefined);
    else await sendUpdate(table, ids, update);
  }
}

/** `$inc` fails on a null version, which other code may have stored and which loads as a missing version does. */
async function sendUpdate(table: Table, ids: readonly unknown[], update: Document): Promise<void> {
  const { $inc, ...rest } = update;
  const [version] = Object.keys(($inc ?? {}) as Document);
  const updateMany = (condition: Document, change: Document): Promise<UpdateResult> =>
    crud.update(table, 'updateMany', { _id: { $in: ids }, ...condition }, change, undefined);
  const isNull = { $type: 'null' };
  const { matchedCount } = await updateMany(version === undefined ? {} : { [version]: { $not: isNull } }, update);
  if (version === undefined || matchedCount === ids.length) return;
  await updateMany({ [version]: isNull }, { ...rest, $set: { ...(rest.$set as Document | undefined), [version]: 1 } });
}
