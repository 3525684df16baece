import type { Document } from 'mongodb';
import type { ClassSchema } from '../schema/index.js';
import { resolvePath, type ResolvedPath } from './path.js';
import { invalidArgument, isPlainObject, kindOf } from './values.js';

/** One key of a sort. With no path, it is the relevance of a `$text` search. */
export interface SortKey {
  readonly at: ResolvedPath | undefined;
  readonly direction: 1 | -1;
}

const DIRECTIONS = new Map<unknown, 1 | -1>([
  [1, 1],
  ['1', 1],
  ['asc', 1],
  ['ascending', 1],
  [-1, -1],
  ['-1', -1],
  ['desc', -1],
  ['descending', -1],
]);

/** A sort as the server gets it. It also takes the driver's other forms: a path, a list of pairs, and a Map. */
export function compileSort(schema: ClassSchema, sort: unknown): Document {
  return sortDocument(sortKeys(schema, sort));
}

export function sortKeys(schema: ClassSchema, sort: unknown): SortKey[] {
  return pairsOf(schema, sort).map(([path, direction]) => {
    if (path === '$textScore') {
      if (DIRECTIONS.get(direction) === -1) return { at: undefined, direction: -1 };
      throw invalidArgument("MongoDB sorts by $textScore only with the best match first. Use 'desc'.");
    }
    const at = resolvePath(schema, path as string);
    return { at, direction: directionOf(at.label, direction) };
  });
}

export function directionOf(label: string, direction: unknown): 1 | -1 {
  const known = DIRECTIONS.get(typeof direction === 'string' ? direction.toLowerCase() : direction);
  if (known === undefined) throw invalidArgument(`The sort on ${label} has no valid direction. Use 'asc' or 'desc'.`);
  return known;
}

/** A path that is repeated keeps its first direction, as a later key could only order ties. */
export function sortDocument(keys: readonly SortKey[]): Document {
  const sort: Document = {};
  for (const { at, direction } of keys) {
    if (at === undefined) sort._textScore = { $meta: 'textScore' };
    else if (!Object.hasOwn(sort, at.stored)) sort[at.stored] = direction;
  }
  return sort;
}

function pairsOf(schema: ClassSchema, sort: unknown): unknown[][] {
  if (typeof sort === 'string') return [[sort, 1]];
  if (sort instanceof Map) return [...sort];
  if (isPlainObject(sort)) return Object.entries(sort);
  if (Array.isArray(sort)) {
    if (sort.length === 2 && typeof sort[0] === 'string' && DIRECTIONS.has(sort[1])) return [sort];
    return Array.from(sort, (item): unknown[] => (Array.isArray(item) ? item : [item, 1]));
  }
  throw invalidArgument(`The sort for ${schema.name} is ${kindOf(sort)}. Pass an object such as { field: 'asc' }.`);
}
