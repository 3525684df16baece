import type { FieldSchema, FieldType } from '../schema/index.js';
import { codecFor } from './codecs.js';
import { FieldCodec } from './field-codec.js';
import { storedError } from './stored-error.js';
import { castOrKeep, storeChild } from './types/type-codec.js';
import type { Validation } from './validation/validation.js';
import { UNCASTABLE, Walk } from './validation/walk.js';

const fieldCodecs = new WeakMap<FieldSchema, FieldCodec>();

function fieldCodecOf(field: FieldSchema): FieldCodec {
  let codec = fieldCodecs.get(field);
  if (codec === undefined) fieldCodecs.set(field, (codec = new FieldCodec(field, codecFor(field.type))));
  return codec;
}

/** A filter's operand in stored form, with no rules checked, or UNCASTABLE. Null passes for any type. */
export function castStored(type: FieldType, value: unknown): unknown {
  if (value === null) return null;
  const codec = codecFor(type);
  const walk = Walk.quiet();
  walk.copies = true;
  walk.source = 'filter';
  const stored = walk.run(() => {
    const cast = codec.cast(value, walk);
    return walk.failures > 0 ? UNCASTABLE : codec.store(cast, undefined, walk, undefined);
  });
  return walk.failures > 0 ? UNCASTABLE : stored;
}

/**
 * Casts, validates and encodes a value that an update sets at `path`. `type` is the field's own, or that of an element
 * or map value in it, which only the rules for items bind. The result means nothing if `check` has failed.
 */
export function encodeValue(
  field: FieldSchema,
  type: FieldType,
  value: unknown,
  path: string,
  check: Validation,
): unknown {
  const owner = fieldCodecOf(field);
  const walk = new Walk(check, path.split('.'));
  walk.secret = field.hidden;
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
    return storeChild(codec, [], 0, cast, undefined, walk, owner.itemRule);
  });
  walk.checkSize({ stored });
  return walk.failures > 0 ? undefined : stored;
}

/** The program's form of one stored value, as `distinct` gives it. */
export function loadValue(type: FieldType, stored: unknown): unknown {
  if (stored === undefined || stored === null) return stored;
  try {
    return codecFor(type).load(stored, false);
  } catch (error) {
    throw storedError(error);
  }
}
