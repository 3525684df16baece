import { type Doc, isMap, setOwn } from '../values.js';

// class-transformer takes time quadratic in an object's keys.
const MAX_KEYS = 256;

/** Whether class-transformer would drop some of these keys, fail on them, or take too long. */
export function areAwkward(keys: readonly string[]): boolean {
  return keys.length > MAX_KEYS || keys.some((key) => key in Object.prototype);
}

/** Carries values past class-transformer, which hands a symbol on untouched. */
export class OpaqueValues {
  #values: Map<unknown, unknown> | undefined;

  wrap(value: unknown): symbol {
    const token = Symbol('opaque');
    (this.#values ??= new Map()).set(token, value);
    return token;
  }

  /** Puts the values back, in place, into what class-transformer gave. */
  unwrap(value: unknown, seen = new Set<unknown>()): unknown {
    if (this.#values === undefined) return value;
    if (typeof value === 'symbol') return this.#values.get(value);
    if (typeof value !== 'object' || value === null || ArrayBuffer.isView(value) || seen.has(value)) return value;
    seen.add(value);
    for (const [key, item] of isMap(value) ? value : Object.entries(value)) {
      const unwrapped = this.unwrap(item, seen);
      if (Object.is(unwrapped, item)) continue;
      if (isMap(value)) value.set(key, unwrapped);
      else setOwn(value as Doc, key as string, unwrapped);
    }
    return value;
  }
}
