import { align, type ElementMatcher, isArrayOf } from '../diff/alignment.js';
import { fingerprint } from '../diff/fingerprint.js';
import { Owners } from '../diff/owners.js';
import { UNCASTABLE, VALUE_SIZE, Walk } from '../validation/walk.js';
import { isList, isMap, isPlain } from '../values.js';
import type { Rule, TypeCodec } from './type-codec.js';

/** How the elements of one kind of array are recognised and encoded. */
export interface Elements extends ElementMatcher {
  /** Whether a new element may keep the stored forms of the element that it replaces, such as an int64. */
  readonly inherits: boolean;
  /** Whether `item` is what `stored` loads as, without a cast. */
  isKept(item: unknown, stored: unknown): boolean;
  /** Encodes `items[at]`. `before` is what was stored for that element. */
  store(items: unknown[], at: number, before: unknown, walk: Walk, rule: Rule | undefined): unknown;
}

/** Gives the result of `pass`, or UNCASTABLE if anything fails. No rule is checked and nothing is reported. */
export function quietly(pass: (walk: Walk) => unknown): unknown {
  const walk = Walk.quiet();
  const result = walk.run(() => pass(walk));
  return walk.failures > 0 ? UNCASTABLE : result;
}

/** The fingerprint of the stored form of `item`; undefined if there is none. */
export function printOfEncoded(codec: TypeCodec, item: unknown): string | undefined {
  const stored = quietly((walk) => {
    const cast = codec.cast(item, walk);
    return cast === UNCASTABLE ? cast : codec.store(cast, undefined, walk, undefined);
  });
  return stored === UNCASTABLE ? undefined : fingerprint(stored);
}

export function isContainer(value: unknown): value is object {
  return isList(value) || isPlain(value) || isMap(value);
}

/** Encodes an array. In a diff, an element that has only stayed or moved is kept as it is stored, unchecked. */
export function storeElements(
  items: unknown[],
  before: unknown,
  walk: Walk,
  elements: Elements,
  rule?: Rule,
): unknown[] {
  const stored = new Array<unknown>(items.length);
  const level = walk.open();
  walk.size += items.length * VALUE_SIZE;
  if (walk.provenance !== undefined && isList(before)) {
    const from = align(items, before, elements);
    const claimed = new Set(from);
    const replaced = new Set<number>();
    for (let at = 0; at < items.length; at++) {
      walk.keys[level] = at;
      const source = from[at] as number;
      const isReplacement = source === -1 && elements.inherits && at < before.length && !claimed.has(at);
      const old = before[isReplacement ? at : source];
      stored[at] = source !== -1 && elements.isKept(items[at], old) ? old : elements.store(items, at, old, walk, rule);
      if (!isReplacement) continue;
      from[at] = at;
      replaced.add(at);
    }
    walk.provenance.lists.set(stored, { before, from, replaced, isAssigned: !isArrayOf(items, before) });
  } else {
    for (let at = 0; at < items.length; at++) {
      walk.keys[level] = at;
      stored[at] = elements.store(items, at, undefined, walk, rule);
    }
  }
  walk.depth = level;
  Owners.set(stored, items);
  return stored;
}
