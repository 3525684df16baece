import { types } from 'node:util';
import { BSONRegExp } from 'mongodb';
import { bsonTypeOf } from '../values.js';

const FOREIGN_FLAGS = /[^imsu]/g;

export function isPattern(value: unknown): value is RegExp | BSONRegExp {
  return types.isRegExp(value) || bsonTypeOf(value) === 'BSONRegExp';
}

export function storePattern(value: RegExp | BSONRegExp): BSONRegExp {
  return types.isRegExp(value)
    ? new BSONRegExp(value.source, value.flags.replace(FOREIGN_FLAGS, ''))
    : new BSONRegExp(value.pattern, value.options);
}

/** A RegExp, unless only the server's dialect can express the pattern. */
export function loadPattern(value: RegExp | BSONRegExp): RegExp | BSONRegExp {
  const stored = storePattern(value);
  try {
    return new RegExp(stored.pattern, stored.options);
  } catch {
    return stored;
  }
}

export function samePattern(a: RegExp | BSONRegExp, b: RegExp | BSONRegExp): boolean {
  try {
    // Through a RegExp and back, since its source escapes slashes that a stored pattern need not.
    const left = storePattern(loadPattern(a));
    const right = storePattern(loadPattern(b));
    return left.pattern === right.pattern && left.options === right.options;
  } catch {
    return false;
  }
}
