import { originOf } from '../stamps.js';
import { fingerprint } from './fingerprint.js';
import { Owners } from './owners.js';
import { sameStored } from './same-stored.js';

/** How to recognise a stored element by the value that the program holds. */
export interface ElementMatcher {
  same(item: unknown, stored: unknown): boolean;
  /** These two give equal text for a pair that is the same. Undefined stands for a value that cannot be stored. */
  printOfItem(item: unknown): string | undefined;
  printOfStored(stored: unknown): string | undefined;
}

/** Pairs the program's elements with stored elements, each at most once, in linear time. */
class Pairing {
  readonly from: number[];
  readonly #isClaimed: Uint8Array;
  #unpaired: number;

  constructor(items: number, stored: number) {
    this.from = new Array<number>(items).fill(-1);
    this.#isClaimed = new Uint8Array(stored);
    this.#unpaired = Math.min(items, stored);
  }

  /** Pairs elements that are at the same position. */
  inPlace(matches: (at: number) => boolean): void {
    for (let at = 0; this.#unpaired > 0 && at < Math.min(this.from.length, this.#isClaimed.length); at++) {
      if (this.from[at] === -1 && this.#isClaimed[at] === 0 && matches(at)) this.#pair(at, at);
    }
  }

  /** Pairs elements that have the same key, in their order. An element whose key is undefined is left out. */
  byKey(
    keyOfItem: (at: number) => unknown,
    keyOfStored: (at: number) => unknown,
    confirms?: (item: number, stored: number) => boolean,
  ): void {
    let candidates: Map<unknown, number[]> | undefined;
    for (let at = 0; this.#unpaired > 0 && at < this.from.length; at++) {
      const key = this.from[at] === -1 ? keyOfItem(at) : undefined;
      if (key === undefined) continue;
      const stack = (candidates ??= this.#unclaimed(keyOfStored)).get(key);
      const first = stack?.at(-1);
      if (first === undefined || confirms?.(at, first) === false) continue;
      stack?.pop();
      this.#pair(at, first);
    }
  }

  #unclaimed(keyOf: (at: number) => unknown): Map<unknown, number[]> {
    const stacks = new Map<unknown, number[]>();
    for (let at = this.#isClaimed.length - 1; at >= 0; at--) {
      if (this.#isClaimed[at] === 1) continue;
      const key = keyOf(at);
      if (stacks.get(key)?.push(at) === undefined) stacks.set(key, [at]);
    }
    return stacks;
  }

  #pair(item: number, stored: number): void {
    this.from[item] = stored;
    this.#isClaimed[stored] = 1;
    this.#unpaired--;
  }
}

/**
 * For each of `items`, the position in `before` of the element that it is, edited or not; -1 for a new element. An
 * object is known by its identity where a save or a load has recorded that, and anything else by its value.
 */
export function align(items: readonly unknown[], before: readonly unknown[], matcher: ElementMatcher): number[] {
  const pairing = new Pairing(items.length, before.length);
  const owners = Owners.elementsOf(before);
  if (owners !== undefined) {
    const objectAt = (at: number): unknown => (typeof items[at] === 'object' ? items[at] : undefined);
    pairing.inPlace((at) => objectAt(at) !== undefined && items[at] === owners[at]);
    pairing.byKey(objectAt, (at) => owners[at]);
  }

  // An origin is the snapshot's own object, or an equal one that was decoded apart.
  const originAt = (at: number): unknown => originOf(items[at]);
  pairing.inPlace((at) => before[at] !== undefined && originAt(at) === before[at]);
  pairing.byKey(originAt, (at) => before[at]);
  pairing.inPlace((at) => originAt(at) !== undefined && sameStored(originAt(at), before[at]));
  pairing.byKey(
    (at) => (originAt(at) === undefined ? undefined : fingerprint(originAt(at))),
    (at) => fingerprint(before[at]),
    (item, stored) => sameStored(originAt(item), before[stored]),
  );

  pairing.inPlace((at) => matcher.same(items[at], before[at]));
  pairing.byKey(
    (at) => matcher.printOfItem(items[at]),
    (at) => matcher.printOfStored(before[at]),
    (item, stored) => matcher.same(items[item], before[stored]),
  );
  return pairing.from;
}

/** Whether `items` is the very array that was loaded from `before`, or saved as `before`. */
export function isArrayOf(items: readonly unknown[], before: readonly unknown[]): boolean {
  const owner = Owners.arrayOf(before);
  return owner === undefined ? sameStored(originOf(items), before) : owner === items;
}
