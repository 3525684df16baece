import { hasInitialiser } from '../../codec/index.js';
import type { ClassSchema } from '../../schema/index.js';

/** A relation as it was loaded or last saved. A save tells by it whether the program has assigned the relation or the key. */
export interface KnownRelation {
  readonly related: readonly unknown[];
  /** The names of the owner's keys at that time. */
  readonly keys: readonly string[];
}

const byOwner = new WeakMap<object, Map<string, KnownRelation | undefined>>();

/** The instances that a relation's property holds. */
export function relatedIn(value: unknown): unknown[] {
  return [value ?? []].flat();
}

export function knownRelation(owner: object, property: string): KnownRelation | undefined {
  return byOwner.get(owner)?.get(property);
}

/** Gives the step that undoes the note. */
export function noteRelation(owner: object, property: string, known: KnownRelation | undefined): () => void {
  const relations = byOwner.get(owner) ?? new Map<string, KnownRelation | undefined>();
  const before = relations.get(property);
  byOwner.set(owner, relations.set(property, known));
  return () => relations.set(property, before);
}

/** Whether the property holds other instances than `known`. */
export function differsFrom(known: KnownRelation, value: unknown): boolean {
  const related = relatedIn(value);
  return related.length !== known.related.length || related.some((instance, at) => instance !== known.related[at]);
}

/** Whether the program has put something in the relation that no load or save has. */
export function isAssigned(schema: ClassSchema, owner: Record<string, unknown>, property: string): boolean {
  const value = owner[property];
  if (value === undefined) return false;
  const known = knownRelation(owner, property);
  if (known !== undefined) return differsFrom(known, value);
  // The `[]` or `null` of an initialiser says nothing of the key.
  return relatedIn(value).length > 0 || !hasInitialiser(schema, property);
}
