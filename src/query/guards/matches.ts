import type { Document } from 'mongodb';
import { isFieldOperator } from '../operands.js';
import { hasOperatorKey, isPlainObject, isRegExp } from '../values.js';
import {
  allOf,
  anyOf,
  childOf,
  elementsOf,
  type Expression,
  given,
  hasType,
  literal,
  not,
  some,
} from './expressions.js';

/** Thrown for a condition that no expression here stands for. */
export class Untranslatable extends Error {}

/** Whether `element` meets compiled conditions as `$elemMatch` and `$pull` take them: operators, or paths inside it. */
export function elementMatches(element: Expression, conditions: unknown): Expression {
  const isByPath = isPlainObject(conditions) && !Object.keys(conditions).some(isFieldOperator);
  if (!isByPath) return valueMatches(element, conditions);
  return pathsMatch((path) => valueAt(element, path), conditions);
}

export function valueAt(holder: Expression, path: string): Expression {
  // In a condition a number may be an index, which in an expression's path it never is.
  if (/(^|\.)\d+(\.|$)/.test(path)) throw new Untranslatable();
  return path.split('.').reduce(childOf, holder);
}

/** Whether the values that `resolve` gives meet a compiled filter. */
export function pathsMatch(resolve: (path: string) => Expression, filter: Document): Expression {
  return allOf(
    Object.entries<unknown>(filter).map(([key, condition]) => {
      if (!key.startsWith('$')) return valueMatches(resolve(key), condition);
      if (!['$and', '$or', '$nor'].includes(key)) throw new Untranslatable();
      const branches = (condition as Document[]).map((branch) => pathsMatch(resolve, branch));
      return key === '$and' ? allOf(branches) : key === '$or' ? anyOf(branches) : not(anyOf(branches));
    }),
  );
}

export function valueMatches(value: Expression, condition: unknown): Expression {
  if (!isPlainObject(condition) || !hasOperatorKey(condition)) return holds(value, (one) => isMember(one, [condition]));
  return allOf(Object.keys(condition).map((operator) => meets(value, operator, condition)));
}

/** A condition holds for an array if it holds for the whole, or for one element. A missing value counts as null. */
function holds(value: Expression, test: (one: string) => Expression): Expression {
  return some({ $concatArrays: [[value], elementsOf(value)] }, test);
}

function isMember(value: string, members: readonly unknown[]): Expression {
  const literals = members.filter((member) => !isRegExp(member));
  return anyOf([{ $in: [value, literal(literals)] }, ...members.filter(isRegExp).map((regex) => fits(value, regex))]);
}

function fits(value: string, regex: unknown, options?: unknown): Expression {
  const pattern = { input: value, regex: literal(regex), ...(options === undefined ? {} : { options }) };
  return given(hasType(value, 'string'), { $regexMatch: pattern });
}

function meets(value: Expression, operator: string, condition: Document): Expression {
  const operand: unknown = condition[operator];
  switch (operator) {
    case '$eq':
      return holds(value, (one) => ({ $eq: [one, literal(operand)] }));
    case '$ne':
      return not(meets(value, '$eq', { $eq: operand }));
    case '$in':
      return holds(value, (one) => isMember(one, operand as unknown[]));
    case '$nin':
      return not(meets(value, '$in', { $in: operand }));
    case '$gt':
    case '$gte':
    case '$lt':
    case '$lte':
      // The operand has the field's type, and a condition compares it with no other.
      return holds(value, (one) =>
        allOf([not(hasType(one, 'null', 'array')), { [operator]: [one, literal(operand)] }]),
      );
    case '$exists':
      return operand === true ? not(hasType(value, 'missing')) : hasType(value, 'missing');
    case '$regex':
      return holds(value, (one) => fits(one, operand, condition.$options));
    case '$options':
      return true;
    case '$not':
      return not(valueMatches(value, operand));
    case '$elemMatch':
      return some(elementsOf(value), (element) => elementMatches(element, operand));
    default:
      throw new Untranslatable();
  }
}
