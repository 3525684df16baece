import { UNCASTABLE, acceptedFor, castStored, describeType } from '../codec/index.js';
import type { FieldType } from '../schema/index.js';
import type { ResolvedPath } from './path.js';
import { checkData, hasOperatorKey, invalidFilter, isAtom, isRegExp, kindOf } from './values.js';

/** The stored form of a value that `at` is compared with. An array field also takes one of its elements. */
export function castLiteral(at: ResolvedPath, value: unknown): unknown {
  if (value === null) return null;
  if (value === undefined) {
    throw invalidFilter(
      `The value for ${at.label} is undefined, which could match more than you meant. ` +
        'Leave the condition out, or pass null to match a missing value.',
    );
  }
  if (typeof value !== 'string' && typeof value !== 'number') checkData(value, `The value for ${at.label}`);

  const { type } = at;
  let stored = type.kind === 'array' && !Array.isArray(value) ? UNCASTABLE : castStored(type, value, at.field);
  if (stored === UNCASTABLE && type.kind === 'array') stored = castStored(type.of, value, at.field);
  if (stored === UNCASTABLE || stored === undefined) {
    throw invalidFilter(
      `The value for ${at.label} is ${kindOf(value)} that cannot be cast to ${describeType(type)}. ${remedy(type, value)}`,
    );
  }
  return stored;
}

/** A condition that matches exactly `stored`. Only what the server could read as syntax needs `$eq`. */
export function equalTo(stored: unknown): unknown {
  if (typeof stored !== 'object' || stored === null) return stored;
  return isAtom(stored) && !isRegExp(stored) ? stored : { $eq: stored };
}

/** An operand of `$ne` or a range operator, none of which the server lets take a regular expression. */
export function castOperand(at: ResolvedPath, value: unknown): unknown {
  const stored = castLiteral(at, value);
  if (isRegExp(stored)) {
    throw invalidFilter(`The value for ${at.label} is a RegExp. To match a pattern, use trusted({ $regex }).`);
  }
  return stored;
}

/** A member of an `$in` or `$all` list, where there is no `$eq` to keep an object from being read as syntax. */
export function castMember(at: ResolvedPath, value: unknown): unknown {
  const stored = castOperand(at, value);
  if (hasOperatorKey(stored)) {
    throw invalidFilter(`The list for ${at.label} holds an object with a "$" key. Compare with it using "=" instead.`);
  }
  return stored;
}

export function listFor(at: ResolvedPath, operator: string, value: unknown): unknown[] {
  if (!Array.isArray(value)) {
    throw invalidFilter(`"${operator}" on ${at.label} needs an array, but got ${kindOf(value)}. Pass a list.`);
  }
  // Spreading turns holes into undefined, which is then refused.
  return [...(value as unknown[])];
}

function remedy(type: FieldType, value: unknown): string {
  if (Array.isArray(value) && type.kind !== 'array') return "To match any of a list, use where(field, 'in', list).";
  if (isRegExp(value)) return 'To match a pattern, use trusted({ $regex }).';
  if (hasOperatorKey(value))
    return "Values are literal: if the operators are your own and not a user's, use trusted().";
  const accepted = acceptedFor(type.kind === 'array' ? type.of : type);
  return accepted === undefined ? 'Pass a value of that type.' : `Instead, ${accepted}.`;
}
