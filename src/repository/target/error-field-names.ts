import type { ErrorFieldNames } from '../../gateway/index.js';
import { type ClassSchema, type EntitySchema, itemTypeOf, someField, variantsOf } from '../../schema/index.js';

function propertyOf(schema: ClassSchema, [name = '', ...rest]: readonly string[]): string | undefined {
  const field = schema.byStored.get(name);
  if (field === undefined) return undefined;
  const item = itemTypeOf(field.type);
  const inner = item.kind === 'embedded' && rest.length > 0 ? propertyOf(item.schema, rest) : undefined;
  return [field.property, ...(inner === undefined ? rest : [inner])].join('.');
}

/** What errors may say of the documents in a root model's collection. It is consulted on failures only. */
export function errorFieldNamesOf(root: EntitySchema): ErrorFieldNames {
  const family = (): EntitySchema[] => [root, ...variantsOf(root)];
  return {
    get hasHiddenFields() {
      return someField(family(), ({ hidden }) => hidden);
    },
    propertyOf: (stored) =>
      family()
        .map((schema) => propertyOf(schema, stored.split('.')))
        .find((path) => path !== undefined),
  };
}
