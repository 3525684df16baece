import type { Document } from 'mongodb';
import {
  codecOf,
  type Diff,
  type DocumentEdits,
  EditLog,
  firstAppend,
  sameStored,
  storedAt,
  withAllGuarded,
} from '../../codec/index.js';
import { TacitError } from '../../errors/index.js';
import { scopeFor } from '../../gateway/index.js';
import type { EntitySchema } from '../../schema/index.js';
import type { WriteOutcome } from '../write/batchers.js';
import { type StoredUpdate, writeStored } from './guarded-write.js';
import { isOuter, storedOf } from './own-document.js';
import { managedValues, noteUpdated } from './record-write.js';
import type { TrackedInstance } from './state.js';

/** Snapshots against which an instance may show elements that are stored already. Merging would append those twice. */
const mayHoldStoredElements = new WeakSet<Document>();

function appendInDoubt(schema: EntitySchema, property: string): TacitError {
  return new TacitError(
    'STALE_DOCUMENT',
    `"${property}" of this ${schema.name} has changed since it was loaded, perhaps by an earlier save of this instance ` +
      'that did not succeed for certain. Nothing was written. Call reload(), and append what is still missing.',
  );
}

function planUpdate(
  tracked: TrackedInstance,
  stored: Document,
  { changes, edits: given, next }: Diff,
  options: Document | undefined,
): StoredUpdate {
  const { schema } = tracked;
  // Storing a default is no edit, and must not make the instances of other requests stale.
  const managed = changes.length === 0 ? {} : managedValues(schema, stored, options);
  let edits: DocumentEdits = given;
  const updatedAt = schema.updatedAt?.stored;
  if (updatedAt !== undefined && given.fields.has(updatedAt)) {
    if (next[updatedAt] !== undefined) Reflect.deleteProperty(managed, updatedAt);
    else edits = { ...edits, fields: new Map([...edits.fields].filter(([name]) => name !== updatedAt)) };
  }
  // A transaction must not overwrite a value that has changed since a load which its isolation does not cover.
  if (isOuter(tracked))
    edits = { ...edits, fields: new Map([...edits.fields].map(([name, edit]) => [name, withAllGuarded(edit)])) };
  const doubted = mayHoldStoredElements.has(stored) ? firstAppend(edits.fields.values()) : undefined;
  return {
    edits,
    managed,
    ignoresVersion: changes.length === 0,
    // mongos refuses a change of the shard key in a command with other writes.
    goesAlone: schema.shardKey.some((path) => !sameStored(storedAt(stored, path), storedAt(next, path))),
    insteadOfMerge: doubted === undefined ? undefined : () => appendInDoubt(schema, doubted),
  };
}

/** Lets the instance show the other writers' part of the fields that were merged, until a rollback. Gives the snapshot. */
function adoptMerge(tracked: TrackedInstance, stored: Document, { next, edits }: Diff, merged: Document): Document {
  const { instance, schema, state, target } = tracked;
  const attempt = scopeFor(target)?.attempt;
  const log = new EditLog(instance, schema);
  const stopWatching = attempt && log.watch();
  const snapshot = codecOf(schema).catchUp(instance, { next, edits: edits.fields, merged }, state.source?.selection);
  stopWatching?.();
  attempt?.undoLog.onUndo(() => {
    if (!log.takeBack()) mayHoldStoredElements.add(stored);
  });
  return snapshot;
}

/** Sends what has changed in one instance, and adds the instance to `written`. */
export async function update(
  tracked: TrackedInstance,
  diff: Diff,
  options: Document | undefined,
  written: TrackedInstance[],
): Promise<void> {
  const stored = storedOf(tracked);
  const plan = planUpdate(tracked, stored, diff, options);
  let outcome: WriteOutcome;
  try {
    outcome = await writeStored(tracked, stored, plan, options);
  } catch (error) {
    // The server may have applied a write whose reply was lost or whose write concern was not met, or committed the
    // transaction that a foreign key has opened.
    const mayBeStored = !(error instanceof TacitError) || error.code === 'COMMIT_UNKNOWN';
    if (mayBeStored && scopeFor(tracked.target) === undefined) mayHoldStoredElements.add(stored);
    throw error;
  }
  if (outcome instanceof TacitError) throw outcome;
  written.push(tracked);
  noteUpdated(tracked, outcome ? adoptMerge(tracked, stored, diff, outcome.merged) : diff.next, plan.managed);
}
