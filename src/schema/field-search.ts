import { itemTypeOf } from './field-type.js';
import type { ClassSchema, FieldSchema } from './types.js';

/** Whether a field of one of `schemas` passes `test`, at any depth of embedded classes. */
export function someField(schemas: readonly ClassSchema[], test: (field: FieldSchema) => boolean): boolean {
  const found = new Set(schemas);
  for (const schema of found) {
    for (const field of schema.fields) {
      if (test(field)) return true;
      const item = itemTypeOf(field.type);
      if (item.kind === 'embedded') found.add(item.schema);
    }
  }
  return false;
}
