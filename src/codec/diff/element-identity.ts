import type { FieldType } from '../../schema/index.js';
import { bsonTypeOf, getOwn, isList, isPlain } from '../values.js';
import { fingerprint } from './fingerprint.js';
import { sameStored } from './same-stored.js';

/** The positions of the elements that have an `_id` which no other element has, by the fingerprint of that `_id`. */
function positionsById(list: readonly unknown[]): Map<string, number | undefined> {
  const positions = new Map<string, number | undefined>();
  list.forEach((element, at) => {
    const print = idPrintOf(element);
    if (print !== undefined) positions.set(print, positions.has(print) ? undefined : at);
  });
  return positions;
}

function idPrintOf(element: unknown): string | undefined {
  const id = isPlain(element) ? getOwn(element, '_id') : undefined;
  const isScalar = ['string', 'number', 'bigint'].includes(typeof id) || bsonTypeOf(id) !== undefined;
  return isScalar ? fingerprint(id) : undefined;
}

/** Says of a position in `list` whether the element there is known by its `_id`. */
export function knownByIdIn(list: readonly unknown[]): (at: number) => boolean {
  let positions: Map<string, number | undefined> | undefined;
  return (at) => {
    const print = idPrintOf(list[at]);
    return print !== undefined && (positions ??= positionsById(list)).get(print) === at;
  };
}

/** Whether `now` holds all that `loaded` holds, at the same keys and positions. */
function hasGrownFrom(loaded: unknown, now: unknown): boolean {
  if (isList(loaded)) return isList(now) && loaded.every((item, at) => hasGrownFrom(item, now[at]));
  if (!isPlain(loaded)) return sameStored(loaded, now);
  return isPlain(now) && Object.keys(loaded).every((key) => hasGrownFrom(loaded[key], getOwn(now, key)));
}

/** Whether every field of `loaded` is unchanged in `now`, and each of its arrays and maps has kept some entry. */
function resembles(type: FieldType | undefined, loaded: unknown, now: unknown): boolean {
  const of = type?.kind === 'array' || type?.kind === 'map' ? type.of : undefined;
  if (isList(loaded))
    return isList(now) && (loaded.length === 0 || loaded.some((item, at) => resembles(of, item, now[at])));
  if (!isPlain(loaded)) return sameStored(loaded, now);
  if (!isPlain(now)) return false;
  const keys = Object.keys(loaded);
  if (type?.kind === 'map')
    return keys.length === 0 || keys.some((key) => resembles(of, loaded[key], getOwn(now, key)));
  const fields = type?.kind === 'embedded' ? type.schema.byStored : undefined;
  return keys.every((key) => resembles(fields?.get(key)?.type, loaded[key], getOwn(now, key)));
}

/**
 * Finds the elements of `loaded` in `now`, which another writer may have changed; undefined where that is in doubt.
 * Without an `_id`, an element whose fields differ cannot be told from another element that has taken its place.
 */
export function elementFinder(
  type: FieldType,
  loaded: readonly unknown[],
  now: readonly unknown[],
): (at: number) => number | undefined {
  const hasId = knownByIdIn(loaded);
  let positions: Map<string, number | undefined> | undefined;
  let changed: number[] | undefined;

  const mayHaveTraded = (at: number, other: number): boolean => {
    const wasThere = other < loaded.length;
    if (wasThere && sameStored(loaded[other], now[at])) return true;
    if (wasThere && hasGrownFrom(loaded[other], now[other])) return false;
    return (wasThere && hasGrownFrom(loaded[other], now[at])) || hasGrownFrom(loaded[at], now[other]);
  };

  return (at) => {
    if (hasId(at)) return (positions ??= positionsById(now)).get(idPrintOf(loaded[at]) as string);
    if (at < now.length && sameStored(loaded[at], now[at])) return at;
    if (now.length < loaded.length || !resembles(type, loaded[at], now[at])) return undefined;
    changed ??= [...now.keys()].filter((other) => !sameStored(loaded[other], now[other]));
    return changed.some((other) => other !== at && mayHaveTraded(at, other)) ? undefined : at;
  };
}
