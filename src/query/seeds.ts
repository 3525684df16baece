import type { Document } from 'mongodb';
import { sameStored } from '../codec/index.js';
import type { EntitySchema, IndexSchema } from '../schema/index.js';
import { hasOperatorKey, isPlainObject, isRegExp } from './values.js';

// An upsert starts a new document from its filter's equalities, the seeds, including those that the server gets by
// simplifying the filter.

type Seed = [stored: string, value: unknown];

let loosest: Intl.Collator | undefined;

/** Whether some collation takes the values to be equal. */
function mayBeEqual(a: unknown, b: unknown): boolean {
  if (typeof a !== 'string' || typeof b !== 'string') return sameStored(a, b);
  loosest ??= new Intl.Collator('en', { sensitivity: 'base', numeric: true, ignorePunctuation: true });
  return loosest.compare(a, b) === 0;
}

/** With `isGenerous`, also the seeds that depend on the server's version or on a collation. */
function seedsIn(filter: Document, isGenerous: boolean): Seed[] {
  return Object.entries<unknown>(filter).flatMap(([key, condition]): Seed[] => {
    if (key === '$and') return (condition as Document[]).flatMap((branch) => seedsIn(branch, isGenerous));
    if (key === '$or') {
      const [first = [], ...others] = (condition as Document[]).map((branch) => seedsIn(branch, isGenerous));
      if (!isGenerous) return others.length === 0 ? first : [];
      const shares = ([path, value]: Seed, seeds: Seed[]): boolean =>
        seeds.some((seed) => seed[0] === path && mayBeEqual(seed[1], value));
      return first.filter((seed) => others.every((seeds) => shares(seed, seeds)));
    }
    if (key.startsWith('$') || isRegExp(condition)) return [];
    if (!isPlainObject(condition)) return [[key, condition]];
    if ('$eq' in condition) return [[key, condition.$eq]];
    const list = (condition.$all ?? condition.$in ?? []) as unknown[];
    const [first] = list;
    if (list.length === 0 || isRegExp(first) || hasOperatorKey(first)) return [];
    return list.every((member) => (isGenerous ? mayBeEqual : sameStored)(member, first)) ? [[key, first]] : [];
  });
}

/** The values that a new document is sure to get from the filter, by stored path. */
export function seedsOf(filter: Document): Map<string, unknown> {
  return new Map(seedsIn(filter, false));
}

/** The values that a new document may get from the filter. */
export function possibleSeedsOf(filter: Document): Map<string, unknown> {
  return new Map(seedsIn(filter, true));
}

/** Each value that the filter's equalities give to `stored`. */
export function seedsAt(filter: Document, stored: string): unknown[] {
  return seedsIn(filter, false).flatMap(([path, value]) => (path === stored ? [value] : []));
}

const uniqueIndexes = new WeakMap<EntitySchema, readonly IndexSchema[]>();

/** A schema works its indexes out anew at each read. */
function uniqueIndexesOf(schema: EntitySchema): readonly IndexSchema[] {
  const known = uniqueIndexes.get(schema) ?? schema.indexes.filter(({ options }) => options.unique === true);
  uniqueIndexes.set(schema, known);
  return known;
}

/** Whether the filter gives the id or a declared unique key, so that two upserts by it cannot both insert. */
export function givesUniqueKey(schema: EntitySchema, filter: Document): boolean {
  const seeds = seedsOf(filter);
  // A partial index may leave out the documents that have null where it asks for a value.
  const covers = (paths: Document, isPartial = false): boolean =>
    Object.entries<unknown>(paths).every(([path, condition]) =>
      path === '$and'
        ? (condition as Document[]).every((branch) => covers(branch, true))
        : seeds.has(path) && !(isPartial && seeds.get(path) === null && condition !== null),
    );
  return (
    seeds.has('_id') ||
    uniqueIndexesOf(schema).some(
      ({ key, options }) => covers(key) && covers(options.partialFilterExpression ?? {}, true),
    )
  );
}
