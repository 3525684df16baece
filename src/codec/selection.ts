import type { FieldSchema } from '../schema/index.js';
import type { ClassCodec } from './class-codec.js';
import { classCodecOf } from './codecs.js';
import { isRecord } from './types/embedded-codec.js';
import type { FieldCodec } from './field-codec.js';
import { type Selection, within } from './types/type-codec.js';
import { type Doc, isPlain } from './values.js';
import type { Walk } from './validation/walk.js';

/** Fills a new instance with what a projection loaded, and takes the defaults off the rest. */
export function loadSelected(codec: ClassCodec, instance: Doc, stored: Doc, selection: Selection): void {
  for (const field of codec.fields) {
    const { type, role } = field.field;
    const value = stored[field.stored];
    const selected = role === 'id' ? true : selection.get(field.property);
    try {
      if (selected === undefined) {
        field.clear(instance);
      } else if (typeof selected === 'object' && type.kind === 'embedded' && isPlain(value)) {
        const inner = classCodecOf(type.schema);
        const embedded = inner.create();
        loadSelected(inner, embedded, value, selected);
        field.set(instance, embedded);
      } else {
        field.load(instance, value, selected !== true);
      }
    } catch (error) {
      throw within(error, field.stored);
    }
  }
}

/** Whether the instance holds what was loaded. A field that was not selected may be in `stored` all the same. */
export function sameSelected(field: FieldCodec, instance: Doc, stored: unknown, selection: Selection): boolean {
  const { type, role } = field.field;
  const value = instance[field.property];
  const selected = role === 'id' ? true : selection.get(field.property);
  if (selected === undefined && value === undefined) return true;
  if (typeof selected !== 'object' || type.kind !== 'embedded' || !isPlain(stored) || !isRecord(value)) {
    return field.same(instance, stored);
  }
  return classCodecOf(type.schema).fields.every((inner) => sameSelected(inner, value, stored[inner.stored], selected));
}

/** Encodes the changes to what a projection loaded. Any other change would overwrite data that was never seen. */
export function updateSelected(codec: ClassCodec, instance: Doc, before: Doc, walk: Walk, selection: Selection): Doc {
  return codec.update(instance, before, walk, (field, old) => {
    if (sameSelected(field, instance, old, selection)) return old;
    const { type, role } = field.field;
    const selected = selection.get(field.property);
    // Tacit sets these two without regard to their old values.
    if (selected === true || role === 'updatedAt' || role === 'deletedAt') return field.store(instance, old, walk);
    if (selected === undefined) {
      walk.fail('was left out by the projection, so it cannot be saved; select it, reload() first, or use an update');
      return old;
    }
    if (typeof selected === 'object' && type.kind === 'embedded') {
      if (old === undefined || old === null) return field.store(instance, old, walk);
      const value = instance[field.property];
      if (value instanceof type.schema.target && isPlain(old)) {
        return updateSelected(classCodecOf(type.schema), value as Doc, old, walk, selected);
      }
    }
    walk.fail('was loaded only in part, so saving this change would lose the rest; select all of it, or use an update');
    return old;
  });
}

/** The part of `selection` that is in `fields`. No selection means that everything was loaded. */
export function narrowed(selection: Selection | undefined, fields: readonly FieldSchema[]): Selection {
  const result = new Map<string, true | 'part' | Selection>();
  for (const { property } of fields) {
    const selected = selection === undefined ? true : selection.get(property);
    if (selected !== undefined) result.set(property, selected);
  }
  return result;
}
