import type { Document } from 'mongodb';
import { type Captured, codecOf, sameStored } from '../../codec/index.js';
import { TacitError } from '../../errors/index.js';
import { scopeFor, type Target } from '../../gateway/index.js';
import { type FieldSchema, variantsOf } from '../../schema/index.js';
import { exclusively } from './instance-lock.js';
import { runHooks } from '../hooks.js';
import { isAssigned, noteRelation } from '../read/loaded-relations.js';
import { lookUp } from '../read/reads.js';
import { assertOwnTenant } from '../tenancy/instances.js';
import { sourceOf, type TrackedInstance } from './state.js';
import { identityOf, isSoftDeleted, storedOf } from './own-document.js';

/** The options for a read that recovers an instance. A secondary that lags would call a stored document gone. */
export function fromPrimary(target: Target, readConcern?: 'local'): Document | undefined {
  return scopeFor(target) === undefined ? { readPreference: 'primary', readConcern } : undefined;
}

/** The instance's document as it is now. One that another writer has soft-deleted counts as gone. */
export async function fetchCurrent(tracked: TrackedInstance): Promise<Document> {
  const { schema, state, target } = tracked;
  // If a commit's result is unknown, so is whether its insert or delete took place.
  const doubted = state.written?.outcome?.value === 'unknown' ? state.written.kind : undefined;
  const stored = doubted === undefined ? storedOf(tracked) : (state.stored as Document);
  assertOwnTenant(schema, stored);
  const withDeleted = doubted !== undefined || isSoftDeleted(schema, stored);
  const current = await lookUp(
    target,
    identityOf(schema, stored)._id,
    withDeleted,
    fromPrimary(target, doubted && 'local'),
  );
  if (current === null) {
    if (doubted === 'insert') state.forget();
    const remedy =
      doubted === 'insert'
        ? 'The primary does not have its insert, so it is new again: save() it.'
        : `It has been deleted${target.schema.variant === undefined ? '' : ', or is of another variant now'}.`;
    throw new TacitError('NOT_FOUND', `The document of this ${schema.name} was not found. ${remedy}`);
  }
  const named: unknown = current[schema.typeKey];
  const variant = variantsOf(schema.root).find((candidate) => candidate.variant === named);
  if ((variant ?? schema.root) === schema || named === stored[schema.typeKey]) return current;
  throw new TacitError(
    'STALE_DOCUMENT',
    `The document of this ${schema.name} is of another variant now. Find it anew.`,
  );
}

function dropRelation({ instance, target }: TrackedInstance, property: string): void {
  if (instance[property] !== undefined) instance[property] = undefined;
  const undo = noteRelation(instance, property, undefined);
  scopeFor(target)?.attempt.undoLog.onUndo(undo);
}

/** Makes `current` the snapshot, and loads `fields` from it: all, if none are named. */
export function adopt(tracked: TrackedInstance, current: Document, fields?: readonly FieldSchema[]): void {
  const { instance, schema, state, target } = tracked;
  codecOf(schema).hydrateInto(instance, current, fields);
  for (const { kind, key, property } of schema.relations.values()) {
    const name = kind === 'belongsTo' || kind === 'belongsToMany' ? schema.byProperty.get(key)?.stored : undefined;
    // What was loaded for another key would pass for the present one.
    const isOutdated = name !== undefined && !sameStored(state.stored?.[name], current[name]);
    if (isOutdated && !isAssigned(schema, instance, property)) dropRelation(tracked, property);
  }
  // The old snapshot knows which elements of a field that stays the program holds.
  const kept = fields === undefined ? [] : schema.fields.filter((field) => !fields.includes(field));
  const snapshot = kept.length === 0 ? current : { ...current };
  for (const { stored } of kept) {
    const old: unknown = state.stored?.[stored];
    if (old !== undefined && sameStored(old, current[stored])) snapshot[stored] = old;
  }
  state.recordLoad(sourceOf(target), snapshot);
}

export async function reload(tracked: TrackedInstance): Promise<void> {
  const { instance, schema, state, target } = tracked;
  const codec = codecOf(schema);
  /** What a rollback takes for loaded. A field that differs from this has been assigned by the program. */
  let loaded: Captured | undefined;
  await exclusively(
    [tracked],
    () => undefined,
    async () => {
      const current = await fetchCurrent(tracked);
      for (const { property } of schema.relations.values())
        if (isAssigned(schema, instance, property)) dropRelation(tracked, property);
      const attempt = scopeFor(target)?.attempt;
      if (attempt === undefined) return adopt(tracked, current);
      const checkpoint = state.checkpoint();
      const before = codec.capture(instance);
      adopt(tracked, current);
      loaded = codec.capture(instance);
      attempt.undoLog.onUndo(() => {
        const assigned = new Set(codec.changedSince(instance, loaded as Captured));
        codec.restore(
          instance,
          before,
          schema.fields.filter((field) => !assigned.has(field)),
        );
        state.restore(checkpoint);
      });
    },
  );
  if (schema.hooks.afterLoad.length === 0) return;
  try {
    await runHooks(instance, schema, 'afterLoad');
  } finally {
    loaded &&= codec.capture(instance);
  }
}
