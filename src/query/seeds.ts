import type { Document } from 'mongodb';
import { sameStored } from '../codec/index.js';
import type { EntitySchema } from '../schema/index.js';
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

/** Whether the filter gives the id or a declared unique key, so that two upserts by it cannot both insert. */
export function givesUniqueKey(schema: EntitySchema, filter: Document): boolean {
  const seeds = seedsOf(filter);
  const covers = (paths: Document): boolean =>
    Object.entries<unknown>(paths).every(([path, branches]) =>
      path === '$and' ? (branches as Document[]).every(covers) : seeds.has(path),
    );
  return (
    seeds.has('_id') ||
    schema.indexes.some(
      ({ key, options }) => options.unique === true && covers(key) && covers(options.partialFilterExpression ?? {}),
    )
  );
}
