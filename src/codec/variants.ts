import { classSchemaOf, type EntitySchema, type FamilyMember, variantsOf } from '../schema/index.js';
import type { Validation } from './validation/validation.js';
import { type Doc, getOwn, isPlain } from './values.js';

/** The key that names the variant in an input or in JSON: the property, if the type key is a declared field. */
export function typePropertyOf(schema: FamilyMember): string {
  return schema.byStored.get(schema.typeKey)?.property ?? schema.typeKey;
}

/** The descendant of `schema` that has this name, if any. */
export function variantNamed(schema: EntitySchema, name: unknown): EntitySchema | undefined {
  for (const variant of variantsOf(schema)) if (variant.variant === name) return variant;
  return undefined;
}

/** The class in `schema`'s family that `instance` is of. It may be a variant that has since been declared again. */
export function schemaOfInstance(schema: EntitySchema, instance: object): EntitySchema | undefined {
  if (Object.getPrototypeOf(instance) === schema.target.prototype) return schema;
  const own = instance instanceof schema.target ? (classSchemaOf(instance) as EntitySchema) : undefined;
  return own?.root === schema.root ? own : undefined;
}

/** The class that an input asks for by its type key, or by being an instance of a variant. */
export function variantFor(schema: EntitySchema, input: Doc, check: Validation): EntitySchema {
  const property = typePropertyOf(schema);
  let name = getOwn(input, property);
  if (name === undefined && !isPlain(input)) name = schemaOfInstance(schema.root, input)?.variant;
  if (name === undefined || name === schema.variant) return schema;
  const variant = variantNamed(schema, name);
  if (variant !== undefined) return variant;
  // On the root, a declared type key is also an ordinary field.
  if (schema.variant === undefined && schema.byStored.has(schema.typeKey)) return schema;
  const names = [schema, ...variantsOf(schema)].flatMap(({ variant }) => variant ?? []);
  check.fail(property, names.length > 0 ? `must be one of: ${names.join(', ')}` : `is not a field of ${schema.name}`);
  return schema;
}

/** A document is loaded as the class that its type key names, so a declared type key must name the instance's. */
export function checkTypeField(schema: EntitySchema, name: unknown, check: Validation): void {
  if (name === schema.variant || (schema.variant === undefined && !variantNamed(schema, name))) return;
  check.fail(typePropertyOf(schema), `is the type key, and cannot turn a ${schema.name} into another class`);
}
