import { itemTypeOf } from './field-type.js';
import type { ClassSchema, FieldSchema, FieldType } from './types.js';

/** Whether a field of one of `schemas` passes `test`, at any depth of embedded classes and their variants. */
export function someField(schemas: readonly ClassSchema[], test: (field: FieldSchema) => boolean): boolean {
  const found = new Set(schemas);
  for (const schema of found) {
    // A family has one field for a property that its variants declare differently, without their types and rules.
    for (const member of schema.members ?? []) found.add(member);
    for (const field of schema.fields) {
      if (test(field)) return true;
      const item = itemTypeOf(field.type);
      if (item.kind === 'embedded') found.add(item.schema);
    }
  }
  return false;
}

/** Whether a value of this type may have a hidden field inside. */
export function holdsHidden(type: FieldType): boolean {
  const item = itemTypeOf(type);
  return item.kind === 'embedded' && someField([item.schema], ({ hidden }) => hidden);
}
