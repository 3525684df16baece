import type { Document } from 'mongodb';
import { NO_EDITS } from '../../codec/index.js';
import { TacitError } from '../../errors/index.js';
import type { EntitySchema, FieldSchema } from '../../schema/index.js';
import { exclusively } from './instance-lock.js';
import { runCommitHooks, runHooks } from '../hooks.js';
import type { RemoveOptions, WriteOptions } from '../options.js';
import { fromPrimary } from './reload.js';
import { lookUp } from '../read/reads.js';
import type { TrackedInstance } from './state.js';
import { writeStored } from './guarded-write.js';
import { gone, isSoftDeleted, storedOf } from './own-document.js';
import { managedValues, noteUpdated, noteWritten } from './record-write.js';

export function deletedAtOf(schema: EntitySchema): FieldSchema {
  if (schema.deletedAt !== undefined) return schema.deletedAt;
  throw new TacitError(
    'INVALID_ARGUMENT',
    `${schema.name} has no @DeletedAt field, so its deletes are final and there is nothing to restore. Add one first.`,
  );
}

/** Sets or clears the deleted mark. The instance's other edits stay unsaved. */
async function mark(
  tracked: TrackedInstance,
  stored: Document,
  deletedAt: Date | null,
  options: Document | undefined,
): Promise<void> {
  const { schema } = tracked;
  const values = {
    ...managedValues(schema, stored, options, deletedAt ?? undefined),
    [deletedAtOf(schema).stored]: deletedAt,
  };
  const miss = await writeStored(tracked, stored, { edits: NO_EDITS, managed: values }, options);
  if (miss instanceof TacitError) throw miss;
  noteUpdated(tracked, stored, values);
}

export async function remove(tracked: TrackedInstance, given: RemoveOptions | undefined): Promise<void> {
  const { instance, schema } = tracked;
  const { force = false, ...rest } = given ?? {};
  const options = Object.keys(rest).length > 0 ? rest : undefined;
  const isSoft = schema.deletedAt !== undefined && !force;
  const current = (): Document => {
    const stored = storedOf(tracked);
    if (isSoft && isSoftDeleted(schema, stored)) throw gone(schema);
    return stored;
  };
  const before = (): Promise<void> | undefined => {
    current();
    return schema.hooks.beforeDelete.length > 0 ? runHooks(instance, schema, 'beforeDelete') : undefined;
  };
  await exclusively([tracked], before, async () => {
    const stored = current();
    if (isSoft) return await mark(tracked, stored, new Date(), options);
    const miss = await writeStored(tracked, stored, undefined, options);
    if (miss instanceof TacitError) throw miss;
    noteWritten(tracked, stored, 'delete');
  });
  try {
    await runHooks(instance, schema, 'afterDelete', undefined, tracked.write);
  } finally {
    await runCommitHooks([tracked]);
  }
}

export async function restore(tracked: TrackedInstance, options: WriteOptions | undefined): Promise<void> {
  const { schema, target } = tracked;
  const { stored: name } = deletedAtOf(schema);
  const restored = await exclusively(
    [tracked],
    () => undefined,
    async () => {
      let stored = storedOf(tracked);
      if (!isSoftDeleted(schema, stored)) {
        // Another write may have deleted it since it was loaded.
        const current = await lookUp(target, stored._id, true, fromPrimary(target));
        if (current === null) throw gone(schema);
        if (!isSoftDeleted(schema, current)) return [];
        stored = { ...stored, [name]: current[name] as unknown };
      }
      await mark(tracked, stored, null, options);
      return [tracked];
    },
  );
  await runCommitHooks(restored);
}
