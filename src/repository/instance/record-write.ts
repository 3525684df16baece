import type { Document } from 'mongodb';
import { isInt64 } from '../../codec/index.js';
import { scopeFor } from '../../gateway/index.js';
import type { EntitySchema, FieldSchema } from '../../schema/index.js';
import { deferOutcomeHooks } from '../hooks.js';
import type { WriteKind } from './snapshot.js';
import { assign, type TrackedInstance } from './state.js';

/** The stored values that every update gives the version and the timestamp. */
export function managedValues(
  { version, updatedAt }: EntitySchema,
  stored: Document,
  options: Document | undefined,
  now?: Date,
): Document {
  const values: Document = {};
  if (version !== undefined) {
    const before: unknown = stored[version.stored];
    const next = Number(before ?? 0) + 1;
    values[version.stored] = isInt64(before) ? BigInt(next) : next;
  }
  if (updatedAt !== undefined && options?.touch !== false) values[updatedAt.stored] = now ?? new Date();
  return values;
}

/** Records a write that the server has accepted, so that a rollback takes it back. */
export function noteWritten(tracked: TrackedInstance, stored: Document, kind: WriteKind, undo?: () => void): void {
  const { state, target } = tracked;
  const attempt = scopeFor(target)?.attempt;
  const before = attempt && state.checkpoint();
  tracked.write = { instance: tracked.instance, before: state.stored, after: stored };
  state.recordWrite(target, stored, kind, attempt?.outcome);
  if (attempt === undefined || before === undefined) return;
  if (kind === 'update') attempt.writeSet.explainWrite(target.namespace.key);
  attempt.undoLog.onUndo(() => {
    state.restore(before);
    undo?.();
  });
  deferOutcomeHooks(tracked);
}

/** Records an update: `next` becomes the snapshot, and the instance gets the `managed` values that it had loaded. */
export function noteUpdated(tracked: TrackedInstance, next: Document, managed: Document): void {
  const { instance, schema, state } = tracked;
  const selection = state.source?.selection;
  let stored = next;
  let values: Document | undefined;
  for (const name in managed) {
    const { property } = schema.byStored.get(name) as FieldSchema;
    if (selection?.has(property) === false) continue;
    const value: unknown = managed[name];
    if (stored === next) stored = { ...next };
    stored[name] = value;
    (values ??= {})[property] =
      value instanceof Date ? new Date(value) : typeof value === 'bigint' ? Number(value) : value;
  }
  noteWritten(tracked, stored, 'update', values && assign(instance, values));
}
