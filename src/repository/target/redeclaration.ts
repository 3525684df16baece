import type { EntitySchema } from '../../schema/index.js';

// A dev server evaluates a model's module again after each edit, and a bundler may put it into several bundles.

/** Minified classes that have nothing in common share such names, and one class gets several. */
function isMinified({ target }: EntitySchema): boolean {
  return target.name.length <= 2;
}

function haveSameFields({ fields }: EntitySchema, other: EntitySchema): boolean {
  return fields.length === other.fields.length && fields.every(({ stored }) => other.byStored.has(stored));
}

function haveSamePlace(one: EntitySchema, other: EntitySchema): boolean {
  return one.collection === other.collection && one.variant === other.variant;
}

/** Whether two classes come from one declaration in the source. */
export function isRedeclaration(one: EntitySchema, other: EntitySchema): boolean {
  if (!haveSamePlace(one, other) || one.target.name !== other.target.name) return false;
  return !isMinified(one) || haveSameFields(one, other);
}

/** Whether only their names, which a minifier chose, tell two classes apart. */
export function mayBeRedeclaration(one: EntitySchema, other: EntitySchema): boolean {
  return haveSamePlace(one, other) && (isMinified(one) || isMinified(other)) && haveSameFields(one, other);
}
