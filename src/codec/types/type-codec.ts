import type { FieldType } from '../../schema/index.js';
import { kindOf } from '../values.js';
import { UNCASTABLE, type Walk } from '../validation/walk.js';

/** Checks a value that already has its field's type. */
export type Rule = (value: unknown, walk: Walk) => void;

/** Everything that depends on a field's type, prepared once. */
export interface TypeCodec {
  /** The program's value, sharing nothing mutable with `stored`. `partial` leaves out defaults. Throws a Mismatch. */
  load(stored: unknown, partial: boolean): unknown;
  /** Whether `value` is what `stored` loads as. It never throws, whatever `value` is. */
  same(value: unknown, stored: unknown): boolean;
  /** `value` as the program should hold it, or UNCASTABLE after reporting it. A bad child is reported and kept. */
  cast(value: unknown, walk: Walk): unknown;
  /** The stored form of what `cast` gave. `before` is what was stored in its place; `rule` binds scalars in it. */
  store(value: unknown, before: unknown, walk: Walk, rule: Rule | undefined): unknown;
}

export type CodecLookup = (type: FieldType) => TypeCodec;

/**
 * What a projection loaded, by property: the whole value, some fields of an embedded object, or a `'part'` that can be
 * read but not written back.
 */
export type Selection = ReadonlyMap<string, true | 'part' | Selection>;

/** A stored value of the wrong type. Each container adds its key on the way out, so success builds no paths. */
export class Mismatch extends Error {
  readonly keys: (string | number)[] = [];

  constructor(expected: string, stored: unknown, cause?: unknown) {
    super(`must be ${expected}, not ${kindOf(stored)}`, { cause });
  }
}

export function within(error: unknown, key: string | number): unknown {
  if (error instanceof Mismatch) error.keys.unshift(key);
  return error;
}

/** Casts a child for a new container, which keeps a bad value so that encoding it fails in the same words. */
export function castOrKeep(codec: TypeCodec, value: unknown, walk: Walk): unknown {
  const cast = codec.cast(value, walk);
  return cast === UNCASTABLE ? value : cast;
}

/** Casts and stores the child `key` of `holder`, which then holds the cast value. */
export function storeChild(
  codec: TypeCodec,
  holder: object,
  key: string | number,
  value: unknown,
  before: unknown,
  walk: Walk,
  rule: Rule | undefined,
): unknown {
  const failures = walk.failures;
  const cast = codec.cast(value, walk);
  if (cast === UNCASTABLE) return undefined;
  // A cast that refused a part must not replace the value, or the next save would pass without that part.
  if (cast !== value && walk.failures === failures) {
    if (holder instanceof Map) holder.set(key, cast);
    else Reflect.set(holder, key, cast);
  }
  const stored = codec.store(cast, before, walk, rule);
  return walk.tracks && before !== undefined && codec.same(cast, before) ? before : stored;
}
