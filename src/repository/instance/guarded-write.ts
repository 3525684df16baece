import type { Document } from 'mongodb';
import { type DocumentEdits, guardOf, sameStored, storedAt, updateOf } from '../../codec/index.js';
import { TacitError } from '../../errors/index.js';
import { scopeFor, keyIfTracked, send } from '../../gateway/index.js';
import type { EntitySchema } from '../../schema/index.js';
import { type InstanceWrite, instanceWrites, type NoMatchError, type WriteOutcome } from '../write/batchers.js';
import { foreignKeysOf } from '../foreign-keys/guard.js';
import type { ModelTarget } from '../target/resolver.js';
import { assertFitsInCommand } from './command-size.js';
import { guardsText, merge, optionsForGuard, readLatest } from './merge.js';
import { gone, identityOf, isOuter, isSoftDeleted, stale } from './own-document.js';
import type { TrackedInstance } from './state.js';

/** What must still be as in the snapshot for a write to go ahead, by stored path, with the property to blame. */
function expectations(schema: EntitySchema, checksVersion: boolean): Map<string, string> {
  const expected = new Map<string, string>();
  if (schema.version !== undefined && checksVersion) expected.set(schema.version.stored, schema.version.property);
  for (const path of schema.shardKey) expected.set(path, schema.byStored.get(path)?.property ?? path);
  if (schema.variant !== undefined) expected.set(schema.typeKey, schema.typeKey);
  return expected;
}

export interface StoredUpdate {
  readonly edits: DocumentEdits;
  /** Stored values that Tacit sets whatever they were, by name. */
  readonly managed: Document;
  /** Set for a write that leaves the version alone. */
  readonly ignoresVersion?: boolean;
  /** Set if the write needs a command of its own. */
  readonly goesAlone?: boolean;
  /** Set if a failed guard must not lead to a merge: the error in place of the merge. */
  readonly insteadOfMerge?: (() => TacitError) | undefined;
}

/** Updates an instance's document, or without `update` deletes it. */
export function writeStored(
  tracked: TrackedInstance,
  stored: Document,
  update: StoredUpdate | undefined,
  options: Document | undefined,
): Promise<WriteOutcome> {
  const { schema, target } = tracked;
  const expected = expectations(schema, update?.ignoresVersion !== true);
  const mustBeLive = schema.deletedAt !== undefined && !isSoftDeleted(schema, stored);

  const identity = identityOf(schema, stored);
  const filter: Document = { ...identity };
  for (const path of expected.keys()) {
    const value = storedAt(stored, path) ?? null;
    filter[path] ??= typeof value === 'object' && value ? { $eq: value } : value;
  }
  if (mustBeLive) filter[schema.deletedAt.stored] = null;
  const mayBeCollated = guardsText(target, stored._id);
  const guard = update && guardOf(update.edits, mayBeCollated);
  const operators = update && updateOf(update.edits, update.managed);
  const guarded = guard === undefined ? filter : { ...filter, $expr: guard };
  if (guard !== undefined) assertFitsInCommand(schema, guarded, operators);

  const refusalOf = (current: Document | null): NoMatchError => {
    if (current === null || (mustBeLive && isSoftDeleted(schema, current))) return gone(schema);
    for (const [path, property] of expected) {
      if (!sameStored(storedAt(stored, path) ?? null, storedAt(current, path) ?? null)) return stale(schema, property);
    }
    return undefined;
  };
  const run = async (given: Document): Promise<WriteOutcome> => {
    const { collection } = target.namespace;
    const all = guard === undefined ? given : optionsForGuard(collection, stored._id, given);
    const result: Document = await (operators
      ? collection.updateOne(guarded, operators, all)
      : collection.deleteOne(filter, all));
    if (result.acknowledged === false || (result.matchedCount ?? result.deletedCount) !== 0) return undefined;
    if (update !== undefined && guard !== undefined) {
      const staleError = (property: string): TacitError => stale(schema, property);
      if (update.insteadOfMerge === undefined)
        return await merge(collection, { ...update, identity, filter, mayBeCollated, refusalOf, staleError }, all);
      return refusalOf(await readLatest(collection, identity, all)) ?? update.insteadOfMerge();
    }
    const [blamed] = expected.values();
    return blamed === undefined
      ? gone(schema)
      : (refusalOf(await readLatest(collection, identity, all)) ?? stale(schema, blamed));
  };

  const attempt = scopeFor(target)?.attempt;
  const item: InstanceWrite = {
    filter,
    update: operators,
    model: schema.root.name,
    isVersioned: schema.version !== undefined,
    guarded: update &&
      guard && {
        stored,
        names: [...update.edits.fields.keys(), ...update.edits.copied.map(({ path }) => path[0] as string)],
        mayHaveRival: () => attempt?.writeSet.mayHaveChanged(target.namespace.key) !== false,
      },
    run,
  };
  const goesAlone = update?.goesAlone === true || isOuter(tracked);
  return (
    foreignKeysOf(target)?.run({
      statements: [{ kind: update ? 'update' : 'delete', filter, change: operators, isMany: false, options }],
      options,
      send: (given) => sendWrite(target, item, goesAlone, given),
      wrote,
    }) ?? sendWrite(target, item, goesAlone, options)
  );
}

function wrote(outcome: WriteOutcome): boolean {
  return !(outcome instanceof TacitError);
}

function sendWrite(
  target: ModelTarget,
  item: InstanceWrite,
  goesAlone: boolean,
  options: Document | undefined,
): Promise<WriteOutcome> {
  const { filter, update } = item;
  const document = keyIfTracked(target, filter._id);
  const group = update ? target.groups.update : target.groups.delete;
  return send<WriteOutcome>({
    operation: update ? 'updateOne' : 'deleteOne',
    target,
    access: 'write',
    options,
    documents: document === undefined ? undefined : [document],
    batch: goesAlone || document === undefined ? undefined : { batcher: instanceWrites, group, document, item },
    run: (all) => item.run(all),
    wrote,
  });
}
