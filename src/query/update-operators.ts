import type { Document } from 'mongodb';
import { UNCASTABLE, castStored, describeType, encodeValue, type Validation } from '../codec/index.js';
import { compileElementMatch } from './conditions.js';
import { castLiteral, equalTo, listFor } from './literal.js';
import { elementsAt, resolveBelow, type ResolvedPath } from './path.js';
import { directionOf } from './sort.js';
import { Trusted } from './trusted.js';
import { hasOperatorKey, invalidUpdate, isNumeric, isPlainObject, kindOf, quote } from './values.js';

/** One path under one operator. */
export interface Change {
  readonly operator: string;
  /** The property path, as validation reports it. */
  readonly path: string;
  readonly at: ResolvedPath;
  readonly check: Validation;
  /** Whether syntax that a user's value could pose as needs `trusted()`. */
  readonly isStrict?: boolean;
}

/** What an operator does to a path that is absent, which decides what an upsert stores. */
export type Effect = 'assigns' | 'creates' | 'skips' | 'removes';

interface Operator {
  readonly effect: Effect;
  compile(change: Change, operand: unknown): unknown;
}

/** Every update operator but `$rename`, whose operand is a second path. */
export const OPERATORS: ReadonlyMap<string, Operator> = new Map<string, Operator>([
  ['$set', { effect: 'assigns', compile: assigned }],
  ['$setOnInsert', { effect: 'assigns', compile: assigned }],
  ['$unset', { effect: 'removes', compile: unset }],
  ['$inc', { effect: 'creates', compile: amount }],
  ['$mul', { effect: 'creates', compile: amount }],
  ['$min', { effect: 'creates', compile: bound }],
  ['$max', { effect: 'creates', compile: bound }],
  ['$currentDate', { effect: 'creates', compile: currentDate }],
  ['$bit', { effect: 'creates', compile: bitwise }],
  ['$push', { effect: 'creates', compile: added }],
  ['$addToSet', { effect: 'creates', compile: added }],
  ['$pop', { effect: 'skips', compile: popped }],
  ['$pull', { effect: 'skips', compile: pulled }],
  ['$pullAll', { effect: 'skips', compile: pulledAll }],
]);

/** Reports a path that a document cannot do without. */
export function checkRemovable({ operator, path, at, check }: Change): void {
  const { kind, field } = at.steps.at(-1)!;
  if (kind === 'field' && !field.optional) check.fail(path, 'is required, so it cannot be removed');
  if (field.role === 'createdAt') check.fail(path, 'is the creation time, so it cannot be removed');
  if ((kind === 'index' || kind === 'positional') && at.type.kind !== 'object') {
    throw invalidUpdate(
      `${operator} on ${at.label} would leave null in the array. Remove elements with $pull or $pop.`,
    );
  }
}

function assigned({ path, at, check }: Change, value: unknown): unknown {
  if (Trusted.is(value)) {
    throw invalidUpdate(
      `The value for ${at.label} is trusted() syntax. To compute a value, pass trusted([...stages]).`,
    );
  }
  return encodeValue(at.field, at.type, value, path, check);
}

function unset(change: Change, operand: unknown): unknown {
  // The server ignores the operand, so `false` would remove the field as well.
  if (operand !== true && operand !== 1 && operand !== '') throw badOperand(change, operand, "true, 1 or ''");
  checkRemovable(change);
  return '';
}

function amount(change: Change, operand: unknown): unknown {
  const { type } = requireKind(change, 'number', 'bigint', 'decimal', 'custom');
  const stored = operand === null ? UNCASTABLE : castStored(type, operand);
  if (!isNumeric(stored) || !Number.isFinite(Number(String(stored)))) {
    change.check.fail(change.path, `needs a finite number for ${change.operator}`);
  }
  return stored;
}

function bound(change: Change, operand: unknown): unknown {
  requireKind(
    change,
    'string',
    'number',
    'boolean',
    'date',
    'bigint',
    'objectId',
    'decimal',
    'uuid',
    'buffer',
    'custom',
  );
  return assigned(change, operand);
}

function currentDate(change: Change, operand: unknown): unknown {
  requireKind(change, 'date');
  if (operand !== true && !(isPlainObject(operand) && operand.$type === 'date'))
    throw badOperand(change, operand, "true or { $type: 'date' }");
  // The program's clock stands in for the server's.
  assigned(change, new Date());
  return true;
}

function bitwise(change: Change, operand: unknown): unknown {
  const isNumber = requireKind(change, 'number', 'bigint').type.kind === 'number';
  const entries = isPlainObject(operand) ? Object.entries<unknown>(operand) : [];
  const valid = ([name, mask]: [string, unknown]): boolean =>
    ['and', 'or', 'xor'].includes(name) &&
    (typeof mask === 'bigint'
      ? BigInt.asIntN(64, mask) === mask && (!isNumber || Number.isSafeInteger(Number(mask)))
      : Number.isSafeInteger(mask));
  if (entries.length === 0 || !entries.every(valid))
    throw badOperand(change, operand, 'and, or or xor with an integer that the field can hold');
  // The driver would send a number past 32 bits as a double, which $bit refuses.
  const asInteger = (mask: unknown): unknown => (typeof mask === 'number' && (mask | 0) !== mask ? BigInt(mask) : mask);
  return Object.fromEntries(entries.map(([name, mask]) => [name, asInteger(mask)]));
}

function added(change: Change, operand: unknown): unknown {
  const element = elementOf(change);
  const modifiers = modifiersIn(change, operand);
  // Always under $each, so that no stored value is read as a modifier.
  const compiled: Document = {};
  for (const [name, value] of Object.entries<unknown>(modifiers)) {
    if (name === '$each') {
      compiled.$each = listFor(element, name, value).map((item, index) =>
        assigned({ ...change, at: element, path: `${change.path}.${index}` }, item),
      );
    } else if (change.operator === '$push' && (name === '$slice' || name === '$position')) {
      if (!Number.isSafeInteger(value)) throw badOperand(change, value, `a whole number for ${name}`);
      compiled[name] = value;
    } else if (change.operator === '$push' && name === '$sort') {
      compiled.$sort = elementOrder(element, value);
    } else {
      throw invalidUpdate(`${change.operator} on ${element.label} has no modifier ${quote(name)}. Remove it.`);
    }
  }
  return compiled;
}

function modifiersIn(change: Change, operand: unknown): Document {
  if (Trusted.is(operand)) {
    const syntax = Trusted.open(operand);
    if (isPlainObject(syntax) && '$each' in syntax) return syntax;
    throw badOperand(change, operand, 'trusted({ $each: [...] }), or one element without trusted()');
  }
  if (!isPlainObject(operand) || !('$each' in operand)) return { $each: [operand] };
  if (change.isStrict !== true) return operand;
  throw unmarked(change, 'modifiers', 'write trusted({ $each: [...] }). To add this very object, put it in that list');
}

function elementOrder(element: ResolvedPath, sort: unknown): unknown {
  if (!isPlainObject(sort) || Object.keys(sort).length === 0) return directionOf(element.label, sort);
  return Object.fromEntries(
    Object.entries(sort).map(([path, direction]) => [
      resolveBelow(element, path).stored,
      directionOf(element.label, direction),
    ]),
  );
}

function popped(change: Change, operand: unknown): unknown {
  elementOf(change);
  if (operand !== 1 && operand !== -1) throw badOperand(change, operand, '1 for the last element, or -1 for the first');
  return operand;
}

function pulled(change: Change, operand: unknown): unknown {
  const element = elementOf(change);
  const { kind } = element.type;
  if (change.isStrict === true && kind === 'object' && isPlainObject(operand)) {
    throw unmarked(change, 'a condition', 'wrap it in trusted(). To remove this very object, use $pullAll');
  }
  const byFields = isPlainObject(operand) && (kind === 'embedded' || (kind === 'object' && !hasOperatorKey(operand)));
  if (byFields || Trusted.is(operand)) return compileElementMatch(element, operand, false);
  return equalTo(castLiteral(element, operand));
}

function pulledAll(change: Change, operand: unknown): unknown {
  const element = elementOf(change);
  return listFor(element, change.operator, operand).map((item) => castLiteral(element, item));
}

function elementOf(change: Change): ResolvedPath {
  return elementsAt(requireKind(change, 'array'))!;
}

function requireKind({ operator, at }: Change, ...kinds: string[]): ResolvedPath {
  if (at.type.kind === 'object' || kinds.includes(at.type.kind)) return at;
  throw invalidUpdate(`${operator} cannot change ${at.label}, which holds ${describeType(at.type)}. Use $set.`);
}

function unmarked({ operator, at }: Change, syntax: string, remedy: string): Error {
  return invalidUpdate(
    `${operator} on ${at.label} got an object that reads as ${syntax}, and strictUpdates is on. ` +
      `If the object is your own and not a user's, ${remedy}.`,
  );
}

function badOperand({ operator, at }: Change, operand: unknown, expected: string): Error {
  return invalidUpdate(`${operator} on ${at.label} cannot take this value (${kindOf(operand)}). Pass ${expected}.`);
}
