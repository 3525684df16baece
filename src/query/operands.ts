import { types } from 'node:util';
import { describeType, storePattern } from '../codec/index.js';
import type { ResolvedPath } from './path.js';
import { suggest } from './suggest.js';
import { checkData, invalidFilter, isAtom, isRegExp, kindOf, quote } from './values.js';

type Rule = readonly [expected: string, accepts: (operand: unknown) => boolean];

const isCount = (operand: unknown): boolean => Number.isSafeInteger(operand) && (operand as number) >= 0;
const isTypeName = (operand: unknown): boolean => typeof operand === 'string' || Number.isInteger(operand);
const isListOf = (operand: unknown, accepts: (item: unknown) => boolean): operand is unknown[] =>
  Array.isArray(operand) && operand.length > 0 && operand.every(accepts);

const BITS: Rule = [
  'a mask or a list of bit positions',
  (operand) => isCount(operand) || isListOf(operand, isCount) || operand instanceof Uint8Array,
];
const SHAPE: Rule = ['a geometry', (operand) => !isAtom(operand)];
const DISTANCE: Rule = ['a distance', (operand) => typeof operand === 'number' && operand >= 0];

// These operands are not values of the field, so they are checked and not cast. The server would read `'false'` or
// `{}` for $exists as true.
const RULES = new Map<string, Rule>([
  ['$exists', ['true or false', (operand) => typeof operand === 'boolean']],
  ['$type', ['a BSON type or a list of them', (operand) => isTypeName(operand) || isListOf(operand, isTypeName)]],
  ['$regex', ['a string or a RegExp', (operand) => typeof operand === 'string' || isRegExp(operand)]],
  ['$options', ["flags such as 'i'", (operand) => typeof operand === 'string' && /^[imsux]*$/.test(operand)]],
  ['$mod', ['[divisor, remainder]', (operand) => isListOf(operand, Number.isFinite) && operand.length === 2]],
  ['$size', ['a whole number', isCount]],
  ['$bitsAllSet', BITS],
  ['$bitsAllClear', BITS],
  ['$bitsAnySet', BITS],
  ['$bitsAnyClear', BITS],
  ['$geoWithin', SHAPE],
  ['$geoIntersects', SHAPE],
  ['$near', SHAPE],
  ['$nearSphere', SHAPE],
  ['$minDistance', DISTANCE],
  ['$maxDistance', DISTANCE],
]);

const FIELD_OPERATORS = new Set([
  ...['$eq', '$ne', '$gt', '$gte', '$lt', '$lte', '$in', '$nin', '$all', '$not', '$elemMatch'],
  ...RULES.keys(),
]);

export function isFieldOperator(key: string): boolean {
  return FIELD_OPERATORS.has(key);
}

/** Checks the operand of an operator that takes something other than the field's values. */
export function checkOperand(at: ResolvedPath, operator: string, operand: unknown): unknown {
  const rule = RULES.get(operator);
  if (rule === undefined) {
    throw invalidFilter(
      `${quote(operator)} on ${at.label} is not a query operator. ${suggest(operator, FIELD_OPERATORS)}`,
    );
  }
  if (!rule[1](operand)) {
    throw invalidFilter(`${operator} on ${at.label} cannot take this value (${kindOf(operand)}). Pass ${rule[0]}.`);
  }
  checkData(operand, `${operator} on ${at.label}`);
  return operator === '$regex' ? patternFor(at, operand) : operand;
}

/** Refuses a pattern for a field that holds no text, where it would match nothing, or under `$not` everything. */
export function patternFor(at: ResolvedPath, pattern: unknown): unknown {
  const { kind } = at.type.kind === 'array' ? at.type.of : at.type;
  if (kind !== 'string' && kind !== 'object' && kind !== 'custom') {
    throw invalidFilter(
      `${at.label} holds ${describeType(at.type)}, which no pattern can match. Compare it with a value.`,
    );
  }
  // BSON keeps only some of JavaScript's flags: it drops `s`, and sends `g` as `s`.
  return types.isRegExp(pattern) ? storePattern(pattern) : pattern;
}
