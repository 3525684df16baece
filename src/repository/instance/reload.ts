import type { Document } from 'mongodb';
import { codecOf, sameStored } from '../../codec/index.js';
import { TacitError } from '../../errors/index.js';
import { frameFor } from '../../gateway/index.js';
import { type FieldSchema, variantsOf } from '../../schema/index.js';
import { attemptClock } from '../../transaction/index.js';
import { exclusively } from './instance-lock.js';
import { runHooks } from '../hooks.js';
import { lookUp } from '../read/reads.js';
import { originOf, standingOf, type Subject } from './state.js';
import { isSoftDeleted, storedOf } from './guarded-write.js';

/** The instance's document as it is now. One that another writer has soft-deleted counts as gone. */
export async function fetchCurrent(subject: Subject): Promise<Document> {
  const { schema, state, target } = subject;
  // If a commit's result is unknown, so is whether its insert or delete took place.
  const doubted = state.written?.fate?.outcome === 'unknown' ? state.written.kind : undefined;
  const stored = doubted === undefined ? storedOf(subject) : (state.stored as Document);
  const current = await lookUp(target, stored._id, doubted !== undefined || isSoftDeleted(schema, stored));
  if (current === null) {
    if (doubted === 'insert') Object.assign(state, { origin: undefined, stored: undefined, written: undefined });
    const remedy = doubted === 'insert' ? 'Its insert was not committed; save() it again.' : 'It has been deleted.';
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

/** Makes `current` the snapshot, and loads `fields` from it: all, if none are named. */
export function adopt(
  { instance, schema, state, target }: Subject,
  current: Document,
  fields?: readonly FieldSchema[],
): void {
  codecOf(schema).hydrateInto(instance, current, fields);
  for (const { kind, key, property } of schema.relations.values()) {
    const name = kind === 'belongsTo' || kind === 'belongsToMany' ? schema.byProperty.get(key)?.stored : undefined;
    // What was loaded for another key would pass for the present one.
    const isOutdated = name !== undefined && !sameStored(state.stored?.[name], current[name]);
    if (isOutdated && instance[property] !== undefined) instance[property] = undefined;
  }
  Object.assign(state, { origin: originOf(target), stored: current, bornAt: attemptClock(), written: undefined });
}

export async function reload(subject: Subject): Promise<void> {
  const { instance, schema, state, target } = subject;
  const codec = codecOf(schema);
  await exclusively(
    [subject],
    () => undefined,
    async () => {
      const current = await fetchCurrent(subject);
      const attempt = frameFor(target)?.attempt;
      if (attempt === undefined) return adopt(subject, current);
      const standing = standingOf(state);
      const before = codec.capture(instance);
      adopt(subject, current);
      // If this attempt wrote it, the instance is still in doubt should the commit's result be unknown.
      if (standing.written?.fate === attempt.fate) state.written = standing.written;
      const loaded = codec.capture(instance);
      attempt.journal.onUndo(() => {
        const assigned = new Set(codec.changedSince(instance, loaded));
        codec.restore(
          instance,
          before,
          schema.fields.filter((field) => !assigned.has(field)),
        );
        Object.assign(state, standing);
      });
    },
  );
  await runHooks(instance, schema, 'afterLoad');
}
