import { declarationsOf, lineageOf, markOf } from './declarations.js';
import type { Class } from './types.js';

// Tenants and foreign keys bind a model whether or not `connect` lists it, so the decorators are what makes it known.

/** Sorted at first need, since a class's members may be decorated after the class. The other classes are then let go. */
const unsorted: Class[] = [];
const tenantClasses = new Map<string, readonly Class[]>();
let referringClasses: readonly Class[] = [];
const replacements = new WeakMap<Class, Class>();

export function recordEntity(target: Class): void {
  unsorted.push(target);
}

function collectionOf(target: Class): string | undefined {
  return lineageOf(target)
    .map(markOf)
    .findLast((mark) => mark?.kind === 'entity')?.collection;
}

/** A hot reload declares a class again. A minifier gives short names to classes that have nothing to do with each other. */
function replaces(target: Class, earlier: Class): boolean {
  return target.name === earlier.name && target.name.length > 2 && collectionOf(target) === collectionOf(earlier);
}

function sort(): void {
  for (const target of unsorted.splice(0)) {
    const declared = lineageOf(target).flatMap(declarationsOf);
    const hasKeys = declared.some(({ relations }) => relations.some(({ onDelete }) => onDelete !== undefined));
    for (const earlier of referringClasses) if (replaces(target, earlier)) replacements.set(earlier, target);
    referringClasses = hasKeys ? [...referringClasses, target] : [...referringClasses];
    const mark = markOf(target);
    if (mark?.kind !== 'entity') continue;
    const hasTenant = declared.some(({ fields }) => fields.some(({ role }) => role === 'tenant'));
    const sharing = (tenantClasses.get(mark.collection) ?? []).filter((earlier) => !replaces(target, earlier));
    if (hasTenant) sharing.push(target);
    if (sharing.length > 0) tenantClasses.set(mark.collection, sharing);
    else tenantClasses.delete(mark.collection);
  }
}

/** The entities with a `@TenantId` field, by the name of their collection. */
export function classesWithTenant(): ReadonlyMap<string, readonly Class[]> {
  if (unsorted.length > 0) sort();
  return tenantClasses;
}

/** The entities and variants with a relation that has `onDelete`. It is the same array until another class is declared. */
export function classesWithForeignKeys(): readonly Class[] {
  if (unsorted.length > 0) sort();
  return referringClasses;
}

/** The latest declaration of a class in `classesWithForeignKeys`, if it has been declared again. */
export function replacementOf(target: Class): Class | undefined {
  return replacements.get(target);
}
