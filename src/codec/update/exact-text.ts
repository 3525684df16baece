import type { Document } from 'mongodb';
import { isList, isPlain } from '../values.js';

// A collation can take "a" to equal "A" in every comparison of a command. The hash of a value ignores the collation.

function holdsText(value: unknown): boolean {
  if (isList(value)) return value.some(holdsText);
  return isPlain(value) ? Object.values(value).some(holdsText) : typeof value === 'string';
}

function isTextLiteral(operand: unknown): boolean {
  return isPlain(operand) && holdsText(operand.$literal);
}

function hashOf(value: string): Document {
  return { $toHashedIndexKey: value };
}

function hashesOf(list: string): Document {
  return { $map: { input: list, in: hashOf('$$this') } };
}

/** Makes a comparison of two operands hold for their hashes as well. */
function withHashes(operator: '$eq' | '$setIsSubset', [left, right]: readonly unknown[]): Document {
  const operands = ['$$left', '$$right'];
  const hashes = operands.map(operator === '$eq' ? hashOf : hashesOf);
  return { $let: { vars: { left, right }, in: { $and: [{ [operator]: operands }, { [operator]: hashes }] } } };
}

/** The same guard, which tells texts apart under any collation. */
export function withExactText(guard: unknown): unknown {
  if (isList(guard)) return guard.map(withExactText);
  if (!isPlain(guard) || '$literal' in guard) return guard;
  for (const operator of ['$eq', '$setIsSubset'] as const) {
    const operands = guard[operator];
    if (isList(operands) && operands.some(isTextLiteral)) return withHashes(operator, operands);
  }
  return Object.fromEntries(Object.entries(guard).map(([key, part]) => [key, withExactText(part)]));
}
