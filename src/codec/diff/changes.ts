import type { ClassSchema, FieldSchema, FieldType } from '../../schema/index.js';
import { fitsInPath } from '../update/expressions.js';
import { type Doc, getOwn, isPlain } from '../values.js';

/** One path whose value a save changes; an array counts as one value. `before` and `after` are stored values; undefined means absent. */
export interface Change {
  /** The dotted stored path. */
  readonly path: string;
  /** The dotted property path. */
  readonly property: string;
  /** The top-level field that the path is in. */
  readonly field: FieldSchema;
  readonly before: unknown;
  readonly after: unknown;
}

function changedKeys(before: Doc, after: Doc): string[] {
  const set = Object.keys(after).filter((key) => !Object.is(after[key], getOwn(before, key)));
  return set.concat(Object.keys(before).filter((key) => !Object.hasOwn(after, key)));
}

function collect(type: FieldType, change: Change, changes: Change[]): void {
  const { path, property, field, before, after } = change;
  const divisible = type.kind === 'embedded' || type.kind === 'map' || type.kind === 'object';
  if (divisible && isPlain(before) && isPlain(after)) {
    const keys = changedKeys(before, after);
    if (keys.every(fitsInPath)) {
      for (const key of keys) {
        const inner = type.kind === 'embedded' ? type.schema.byStored.get(key) : undefined;
        const step = { path: `${path}.${key}`, property: `${property}.${inner?.property ?? key}` };
        const child = { ...step, field, before: getOwn(before, key), after: getOwn(after, key) };
        collect(inner?.type ?? (type.kind === 'map' ? type.of : type), child, changes);
      }
      return;
    }
  }
  changes.push(change);
}

/** Compares by identity: encoding keeps every part of the old snapshot that has not changed. */
export function changesBetween(schema: ClassSchema, previous: Doc, next: Doc): Change[] {
  const changes: Change[] = [];
  for (const field of schema.fields) {
    const before = previous[field.stored];
    const after = next[field.stored];
    if (Object.is(before, after)) continue;
    collect(field.type, { path: field.stored, property: field.property, field, before, after }, changes);
  }
  return changes;
}
