import { BSON, type Document } from 'mongodb';
import { describeType } from '../../codec/index.js';
import type { FieldRules, FieldType } from '../../schema/index.js';
import type { ResolvedPath } from '../path.js';
import {
  allOf,
  anyOf,
  elementsOf,
  entriesOf,
  type Expression,
  given,
  hasType,
  literal,
  not,
  some,
  using,
} from './expressions.js';
import { Fit } from './fits.js';
import { elementMatches } from './matches.js';

export function mustStay(type: FieldType): string {
  return `must stay ${type.kind === 'number' ? 'a number that JavaScript holds exactly' : describeType(type)}`;
}

/** One way in which an operator can leave a bad value, given the value that it finds. */
export interface Hazard {
  readonly message: string;
  readonly isRemote?: boolean;
  isBroken(before: string): Expression;
}

/** What can go wrong with the value that `operator` computes. `operand` is compiled. */
export function hazardsOf(operator: string, at: ResolvedPath, operand: unknown): Hazard[] {
  const { type, field } = at;
  if (type.kind === 'object') return [];
  if (operator === '$inc' || operator === '$mul') return arithmetic(operator, type, field.rules, operand);
  return type === field.type && type.kind === 'array' ? lengths(operator, field.rules, operand) : [];
}

function arithmetic(operator: string, type: FieldType, rules: FieldRules, amount: unknown): Hazard[] {
  const isSum = operator === '$inc';
  const estimate = Number(String(amount));
  // The server refuses a value of another type by itself.
  const result = (test: (after: Expression, before: string) => Expression): Hazard['isBroken'] => {
    return (before) =>
      given(
        anyOf([{ $isNumber: before }, hasType(before, 'missing')]),
        test({ [isSum ? '$add' : '$multiply']: [{ $ifNull: [before, 0] }, literal(amount)] }, before),
      );
  };
  // A value that is out of bounds already may move towards them.
  const passes = (beyond: '$lt' | '$gt', bound: unknown): Hazard['isBroken'] =>
    result((after, before) =>
      allOf([{ [beyond]: [after, bound] }, anyOf([hasType(before, 'missing'), { [beyond]: [after, before] }])]),
    );

  const { min, max, enum: allowed } = rules;
  const hazards: Hazard[] = [];
  if (min !== undefined && !(isSum && estimate >= 0 && estimate >= Number(min))) {
    hazards.push({ message: `must be at least ${String(min)}`, isBroken: passes('$lt', min) });
  }
  if (max !== undefined && !(isSum && estimate <= 0 && estimate <= Number(max))) {
    hazards.push({ message: `must be at most ${String(max)}`, isBroken: passes('$gt', max) });
  }
  if (allowed !== undefined) {
    const isBroken = result((after) => not({ $in: [after, literal(allowed)] }));
    hazards.push({ message: `must be one of: ${allowed.map(String).join(', ')}`, isBroken });
  }

  const stored = type.kind === 'custom' ? type.storedAs : type;
  if (stored === undefined || (isSum && stored.kind === 'decimal')) return hazards;
  const message = mustStay(stored);
  const isBroken =
    isSum && stored.kind === 'number'
      ? (before: string) => sumOverflows(before, estimate)
      : result((after) => using(after, (value) => not(new Fit(false).item(stored, value))));
  return [...hazards, { message, isRemote: true, isBroken }];
}

/** Every `$inc` of a number carries this test, so it is kept short. Only an int64 can grow past what loads. */
function sumOverflows(before: string, amount: number): Expression {
  if ((amount | 0) !== amount) return false;
  const limit = Math.sign(amount || 1) * Number.MAX_SAFE_INTEGER - amount;
  return allOf([hasType(before, 'long'), { [amount < 0 ? '$lt' : '$gt']: [before, limit] }]);
}

/** One test for all the numbers in a map or an array: whether any is so large that an `$inc` could overflow it. */
export function overflowWithin({ kind }: FieldType): Hazard {
  const isNearLimit = (value: string): Expression =>
    anyOf([sumOverflows(value, 2 ** 31 - 1), sumOverflows(value, -(2 ** 31))]);
  return {
    message: 'must hold only numbers that JavaScript holds exactly',
    isRemote: true,
    isBroken: (before) => some(kind === 'map' ? entriesOf(before, 'v') : elementsOf(before), isNearLimit),
  };
}

function lengths(operator: string, { minLength = 0, maxLength = Infinity }: FieldRules, operand: unknown): Hazard[] {
  const grows = operator === '$push' || operator === '$addToSet';
  if (!grows && !['$pop', '$pull', '$pullAll'].includes(operator)) return [];
  const passes = (beyond: '$lt' | '$gt', bound: number): Hazard['isBroken'] => {
    return (before) => {
      const elements = elementsOf(before);
      const after = lengthAfter(operator, elements, operand);
      const moves = anyOf([grows && hasType(before, 'missing'), { [beyond]: [after, { $size: elements }] }]);
      return allOf([{ [beyond]: [after, bound] }, moves]);
    };
  };
  const hazards: Hazard[] = [];
  if (grows && maxLength < Infinity) {
    hazards.push({ message: `must have a length of at most ${maxLength}`, isBroken: passes('$gt', maxLength) });
  }
  if (minLength > 0) {
    hazards.push({ message: `must have a length of at least ${minLength}`, isBroken: passes('$lt', minLength) });
  }
  return hazards;
}

function lengthAfter(operator: string, elements: Expression, operand: unknown): Expression {
  const length = { $size: elements };
  const without = (isPulled: Expression): Expression => ({
    $size: { $filter: { input: elements, cond: not(isPulled) } },
  });
  if (operator === '$pop') return { $max: [{ $subtract: [length, 1] }, 0] };
  if (operator === '$pull') return without(elementMatches('$$this', operand));
  if (operator === '$pullAll') return without({ $in: ['$$this', literal(operand)] });
  const { $each, $slice } = operand as Document & { $each: unknown[]; $slice?: number };
  if (operator === '$addToSet') return { $add: [length, { $size: { $setDifference: [literal($each), elements] } }] };
  const pushed = { $add: [length, $each.length] };
  return $slice === undefined ? pushed : { $min: [pushed, Math.abs($slice)] };
}

/** The rule that the value breaks which `operator` gives a new document, from the filter's `seed` or from nothing. */
export function breachOnInsert(
  operator: string,
  at: ResolvedPath,
  operand: unknown,
  seed: unknown,
): string | undefined {
  const { min, max, enum: allowed, minLength = 0, maxLength = Infinity } = at.field.rules;
  if (operator === '$inc' || operator === '$mul') {
    const [start, amount] = [seed ?? 0, operand].map((value) => Number(String(value))) as [number, number];
    const value = operator === '$inc' ? start + amount : start * amount;
    const isInt64 = (start | 0) === start && (amount | 0) === amount;
    if (at.type.kind === 'number' && (Number.isNaN(value) || (isInt64 && !Number.isSafeInteger(value))))
      return mustStay(at.type);
    if (min !== undefined && value < Number(min)) return `must be at least ${String(min)}`;
    if (max !== undefined && value > Number(max)) return `must be at most ${String(max)}`;
    if (allowed?.map(Number).includes(value) === false) return `must be one of: ${allowed.map(String).join(', ')}`;
  } else if ((operator === '$push' || operator === '$addToSet') && at.type === at.field.type) {
    const { $each, $slice = Infinity } = operand as Document & { $each: unknown[]; $slice?: number };
    const all = [...(Array.isArray(seed) ? (seed as unknown[]) : []), ...$each];
    const count = operator === '$push' ? all.length : new Set(all.map((item) => idOfValue(item))).size;
    const length = Math.min(count, Math.abs($slice));
    if (length < minLength) return `must have a length of at least ${minLength}`;
    if (length > maxLength) return `must have a length of at most ${maxLength}`;
  }
  return undefined;
}

function idOfValue(value: unknown): string {
  return Buffer.from(BSON.serialize({ value })).toString('latin1');
}
