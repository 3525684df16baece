import type { Document } from 'mongodb';
import type { ClassSchema } from '../../schema/index.js';
import { isInside, type Step } from '../path.js';
import { isPlainObject } from '../values.js';
import { childOf, elementsOf, type Expression, ROOT, some, using } from './expressions.js';
import { elementMatches, pathsMatch, Untranslatable, valueAt, valueMatches } from './matches.js';

const MAX_INDEX = 2 ** 31 - 1;
/** The server takes no position for `$` from these. */
const NEGATIONS = ['$ne', '$nin', '$not'];

export function storedNameOf(step: Step): string {
  return step.kind === 'field' ? step.field.stored : step.name;
}

export function storedPathOf(steps: readonly Step[]): string {
  return steps.map(storedNameOf).join('.');
}

export function propertyPathOf(steps: readonly Step[]): string {
  return steps.map(({ name }) => name).join('.');
}

/** Finds the values that the paths of one update reach, as the server will. */
export class Reach {
  readonly #filter: Document;
  readonly #arrayFilters: readonly Document[];

  constructor(filter: Document, arrayFilters: readonly Document[]) {
    this.#filter = filter;
    this.#arrayFilters = arrayFilters;
  }

  /** Whether `test` holds for any value at the end of `steps`. Throws `Untranslatable`. */
  any(steps: readonly Step[], test: (value: string) => Expression, from = 0, value: Expression = ROOT): Expression {
    const step = steps[from];
    if (step === undefined) return using(value, test);
    const onward = (next: Expression): Expression => this.any(steps, test, from + 1, next);
    if (step.kind === 'index')
      return onward({ $arrayElemAt: [elementsOf(value), Math.min(Number(step.name), MAX_INDEX)] });
    if (step.kind !== 'positional') return onward(childOf(value, storedNameOf(step)));
    return some(this.#chosen(step.name, elementsOf(value), storedPathOf(steps.slice(0, from))), onward);
  }

  /** Whether the server may take the position of a `$` in `steps` from the filter's condition on another array. */
  mayMisplace(schema: ClassSchema, steps: readonly Step[]): boolean {
    const index = steps.findIndex(({ kind, name }) => kind === 'positional' && name === '$');
    if (index === -1) return false;
    const array = storedPathOf(steps.slice(0, index));
    return positionPaths(this.#filter).some(
      (path) => path !== array && !isInside(path, array) && entersArray(schema, path.split('.')),
    );
  }

  #chosen(operator: string, elements: Expression, array: string): Expression {
    if (operator === '$[]') return elements;
    const where = (cond: Expression): Expression => ({ $filter: { input: elements, cond } });
    if (operator !== '$') return where(this.#namedCondition(operator.slice(2, -1)));
    // With several conditions on one array, the server takes the position from any one of them.
    const firsts = positionConditions(this.#filter, array).map((condition) => ({ $slice: [where(condition), 1] }));
    if (firsts.length === 0) throw new Untranslatable();
    return { $concatArrays: firsts };
  }

  #namedCondition(name: string): Expression {
    const filter = this.#arrayFilters.find((candidate) => firstPathOf(candidate)?.split('.', 1)[0] === name);
    if (filter === undefined) throw new Untranslatable();
    return pathsMatch((path) => (path === name ? '$$this' : valueAt('$$this', path.slice(name.length + 1))), filter);
  }
}

function firstPathOf(filter: Document): string | undefined {
  const [[key, value] = []] = Object.entries<unknown>(filter);
  return key?.startsWith('$') === true && Array.isArray(value) ? firstPathOf(value[0] as Document) : key;
}

function isNegation(condition: unknown): boolean {
  return isPlainObject(condition) && Object.keys(condition).every((name) => NEGATIONS.includes(name));
}

/** The stored paths whose conditions can give `$` a position. */
function positionPaths(filter: Document): string[] {
  return Object.entries<unknown>(filter).flatMap(([key, condition]) => {
    if (key === '$and' || key === '$or') return (condition as Document[]).flatMap(positionPaths);
    return key.startsWith('$') || isNegation(condition) ? [] : [key];
  });
}

function entersArray(schema: ClassSchema, [name = '', ...rest]: readonly string[]): boolean {
  const type = schema.byStored.get(name)?.type;
  return type?.kind === 'embedded' ? entersArray(type.schema, rest) : type?.kind === 'array';
}

/** What the filter asks of the element `$$this` of the array at a stored path. */
function positionConditions(filter: Document, array: string): Expression[] {
  return Object.entries<unknown>(filter).flatMap(([key, condition]): Expression[] => {
    if (key === '$and') return (condition as Document[]).flatMap((branch) => positionConditions(branch, array));
    if (key !== array && !isInside(key, array)) return [];
    if (isNegation(condition)) return [];
    if (key !== array) return [valueMatches(valueAt('$$this', key.slice(array.length + 1)), condition)];
    const inner: unknown = isPlainObject(condition) ? condition.$elemMatch : undefined;
    return [inner === undefined ? valueMatches('$$this', condition) : elementMatches('$$this', inner)];
  });
}
