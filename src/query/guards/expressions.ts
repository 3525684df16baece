import type { Document } from 'mongodb';

/** An aggregation expression. */
export type Expression = Document | string | boolean;

export function allOf(tests: readonly Expression[]): Expression {
  const open = tests.filter((test) => test !== true);
  return open.length <= 1 ? (open[0] ?? true) : { $and: open };
}

export function anyOf(tests: readonly Expression[]): Expression {
  const open = tests.filter((test) => test !== false);
  return open.length <= 1 ? (open[0] ?? false) : { $or: open };
}

export function not(test: Expression): Expression {
  return typeof test === 'boolean' ? !test : { $not: [test] };
}

/** Unlike `$and`, `$cond` is sure not to evaluate `test` for a value that would make `test` fail. */
export function given(condition: Expression, test: Expression): Expression {
  return test === true ? condition : { $cond: [condition, test, false] };
}

export function hasType(value: Expression, ...types: string[]): Expression {
  return types.length === 1 ? { $eq: [{ $type: value }, types[0]] } : { $in: [{ $type: value }, types] };
}

export function literal(value: unknown): Expression {
  return { $literal: value };
}

/** Evaluates `value` once for `use`. The variable hides any outer one, which `use` must not need. */
export function using(value: Expression, use: (variable: string) => Expression): Expression {
  return typeof value === 'string' ? use(value) : { $let: { vars: { held: value }, in: use('$$held') } };
}

export const ROOT = '$$ROOT';

export function childOf(value: Expression, name: string): Expression {
  if (name.startsWith('$')) return { $getField: { field: literal(name), input: value } };
  return value === ROOT ? `$${name}` : using(value, (variable) => `${variable}.${name}`);
}

/** The elements of `value`, or none if it is not an array. */
export function elementsOf(value: Expression): Expression {
  return { $cond: [{ $isArray: [value] }, value, []] };
}

/** The keys (`k`) or the values (`v`) of `value`, or none if it is not a document. */
export function entriesOf(value: Expression, part: 'k' | 'v'): Expression {
  const entries = { $objectToArray: { $cond: [hasType(value, 'object'), value, {}] } };
  return { $map: { input: entries, in: `$$this.${part}` } };
}

export function some(list: Expression, test: (element: string) => Expression): Expression {
  const each = test('$$this');
  return each === false ? false : { $anyElementTrue: [{ $map: { input: list, in: each } }] };
}

export function every(list: Expression, test: (element: string) => Expression): Expression {
  const each = test('$$this');
  return each === true ? true : { $allElementsTrue: [{ $map: { input: list, in: each } }] };
}
