import { bsonTypeOf, type Doc, isDate, isList, isPlain } from '../values.js';

// Decoding loses some of what is stored: the order of integer-like keys, a date outside JavaScript's range, and whether
// a whole number was a double.

const unordered = new WeakSet<Doc>();

/**
 * Notes that the server turns `before` into `after` key by key. The server leaves old keys where they are, and adds new
 * ones at the end in an order of its own.
 */
export function noteKeysEdited(before: unknown, after: Doc): void {
  if (isPlain(before) && !unordered.has(before)) {
    const keys = Object.keys(after);
    const kept = Object.keys(before).filter((key) => Object.hasOwn(after, key));
    if (keys.length <= kept.length + 1 && kept.every((key, at) => key === keys[at])) return;
  }
  unordered.add(after);
}

function everyLeaf(stored: unknown, test: (leaf: unknown) => boolean): boolean {
  if (isList(stored)) return stored.every((item) => everyLeaf(item, test));
  if (!isPlain(stored)) return test(stored);
  const keys = Object.keys(stored);
  // JavaScript puts integer-like keys first.
  if (keys.length > 1 && (unordered.has(stored) || /^\d+$/.test(keys[0] as string))) return false;
  return keys.every((key) => everyLeaf(stored[key], test));
}

function keepsValue(leaf: unknown): boolean {
  if (typeof leaf !== 'object') return leaf !== undefined;
  return isDate(leaf) ? !Number.isNaN(leaf.getTime()) : bsonTypeOf(leaf) !== 'DBRef';
}

function keepsBytes(leaf: unknown): boolean {
  return typeof leaf === 'number' ? (leaf | 0) !== leaf : keepsValue(leaf) && bsonTypeOf(leaf) !== 'Code';
}

/** Whether the server is sure to take a part of a snapshot, sent back, to be equal to what it has stored. */
export function comparesExactly(stored: unknown): boolean {
  return everyLeaf(stored, keepsValue);
}

/** Whether a part of a snapshot, sent back, is sure to have the bytes that are stored. */
export function encodesExactly(stored: unknown): boolean {
  return everyLeaf(stored, keepsBytes);
}
