import type { Document } from 'mongodb';
import { TacitError } from '../../errors/index.js';
import type { EntitySchema, FieldSchema } from '../../schema/index.js';
import { exclusively } from './instance-lock.js';
import { runCommitHooks, runHooks } from '../hooks.js';
import type { RemoveOptions, WriteOptions } from '../options.js';
import { lookUp } from '../read/reads.js';
import type { Subject } from './state.js';
import {
  gone,
  isSoftDeleted,
  managedValues,
  noteUpdated,
  noteWritten,
  storedOf,
  writeStored,
} from './guarded-write.js';

export function deletedAtOf(schema: EntitySchema): FieldSchema {
  if (schema.deletedAt !== undefined) return schema.deletedAt;
  throw new TacitError(
    'INVALID_ARGUMENT',
    `${schema.name} has no @DeletedAt field, so its deletes are final and there is nothing to restore. Add one first.`,
  );
}

/** Sets or clears the deleted mark. The instance's other edits stay unsaved. */
async function mark(
  subject: Subject,
  stored: Document,
  deletedAt: Date | null,
  options: Document | undefined,
): Promise<void> {
  const { schema } = subject;
  const values = { ...managedValues(schema, stored, deletedAt ?? undefined), [deletedAtOf(schema).stored]: deletedAt };
  const miss = await writeStored(subject, stored, { update: { $set: values }, changes: [], options });
  if (miss !== undefined) throw miss;
  noteUpdated(subject, stored, values);
}

export async function remove(subject: Subject, given: RemoveOptions | undefined): Promise<void> {
  const { instance, schema } = subject;
  const { force = false, ...rest } = given ?? {};
  const options = Object.keys(rest).length > 0 ? rest : undefined;
  const isSoft = schema.deletedAt !== undefined && !force;
  const current = (): Document => {
    const stored = storedOf(subject);
    if (isSoft && isSoftDeleted(schema, stored)) throw gone(schema);
    return stored;
  };
  const before = (): Promise<void> | undefined => {
    current();
    return schema.hooks.beforeDelete.length > 0 ? runHooks(instance, schema, 'beforeDelete') : undefined;
  };
  await exclusively([subject], before, async () => {
    const stored = current();
    if (isSoft) return await mark(subject, stored, new Date(), options);
    const miss = await writeStored(subject, stored, { update: undefined, changes: [], options });
    if (miss !== undefined) throw miss;
    noteWritten(subject, stored, 'delete');
  });
  try {
    await runHooks(instance, schema, 'afterDelete');
  } finally {
    await runCommitHooks([subject]);
  }
}

export async function restore(subject: Subject, options: WriteOptions | undefined): Promise<void> {
  const { schema, target } = subject;
  const { stored: name } = deletedAtOf(schema);
  const restored = await exclusively(
    [subject],
    () => undefined,
    async () => {
      let stored = storedOf(subject);
      if (!isSoftDeleted(schema, stored)) {
        // Another write may have deleted it since it was loaded.
        const current = await lookUp(target, stored._id, true);
        if (current === null) throw gone(schema);
        if (!isSoftDeleted(schema, current)) return [];
        stored = { ...stored, [name]: current[name] as unknown };
      }
      await mark(subject, stored, null, options);
      return [subject];
    },
  );
  await runCommitHooks(restored);
}
