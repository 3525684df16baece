import { type FieldSchema, type FieldType, itemTypeOf } from '../schema/index.js';
import { codecFor } from './codecs.js';
import { FieldCodec } from './field-codec.js';
import { Setting } from './setters.js';
import { type Origin, storedError } from './stored-error.js';
import { castOrKeep, storeChild, within } from './types/type-codec.js';
import type { Validation } from './validation/validation.js';
import { UNCASTABLE, Walk } from './validation/walk.js';

const fieldCodecs = new WeakMap<FieldSchema, FieldCodec>();

function fieldCodecOf(field: FieldSchema): FieldCodec {
  let codec = fieldCodecs.get(field);
  if (codec === undefined) fieldCodecs.set(field, (codec = new FieldCodec(field, codecFor)));
  return codec;
}

/** The field's value, or of an element or map value in it, as the field's setter leaves it. */
function withSetter(field: FieldSchema | undefined, type: FieldType, value: unknown, walk: Walk): unknown {
  // A part of a free-form value has a type of its own, and no setter.
  if (field?.rules.set === undefined || !walk.sets || itemTypeOf(type) !== itemTypeOf(field.type)) return value;
  return new Setting(field, codecFor, walk).apply(type, value);
}

/**
 * A filter's operand in stored form, with no rules checked, or UNCASTABLE. Null passes for any type. Setters run only
 * for a `field`: without one, the value is taken to have been through them.
 */
export function castStored(type: FieldType, value: unknown, field?: FieldSchema): unknown {
  if (value === null) return null;
  const codec = codecFor(type);
  const walk = Walk.quiet();
  walk.copies = true;
  walk.source = 'filter';
  walk.sets = field !== undefined;
  const stored = walk.run(() => {
    let cast = codec.cast(value, walk);
    if (walk.failures === 0 && field?.rules.set !== undefined) {
      const set = withSetter(field, type, cast, walk);
      if (set === null) return null;
      cast = codec.cast(set, walk);
    }
    return walk.failures > 0 ? UNCASTABLE : codec.store(cast, undefined, walk, undefined);
  });
  return walk.failures > 0 ? UNCASTABLE : stored;
}

/**
 * Casts, validates and encodes a value that an update sets at `path`. `type` is the field's own, or that of an element
 * or map value in it, which only the rules for items bind. The result means nothing if `check` has failed. `isSet` says
 * that the value has been through the setters already.
 */
export function encodeValue(
  field: FieldSchema,
  type: FieldType,
  value: unknown,
  path: string,
  check: Validation,
  isSet = false,
): unknown {
  const owner = fieldCodecOf(field);
  const walk = new Walk(check, path.split('.'));
  walk.secret = field.hidden;
  walk.sets = !isSet;
  if (value === undefined) {
    walk.fail('must not be undefined; leave it out, or use $unset');
    return undefined;
  }
  const stored = walk.run(() => {
    const whole = type === field.type;
    const codec = whole ? owner.codec : codecFor(type);
    // Encoding writes cast values back, so it gets a copy of the caller's containers.
    walk.copies = true;
    const cast = whole ? owner.cast(value, walk) : castOrKeep(codec, value, walk);
    walk.copies = false;
    if (whole) return owner.store({ [field.property]: cast }, undefined, walk);
    return storeChild(codec, [], 0, withSetter(field, type, cast, walk), undefined, walk, owner.itemRule);
  });
  walk.checkSize({ stored });
  return walk.failures > 0 ? undefined : stored;
}

/** The program's form of one stored value, as `distinct` gives it. */
export function loadValue(type: FieldType, stored: unknown, path?: string, origin?: Origin): unknown {
  if (stored === undefined || stored === null) return stored;
  try {
    return codecFor(type).load(stored, false);
  } catch (error) {
    throw storedError(path === undefined ? error : within(error, path), origin);
  }
}
