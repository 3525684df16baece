import { classSchemaOf, type FieldType } from '../schema/index.js';
import type { ClassCodec } from './class-codec.js';
import { classCodecOf, codecFor } from './codecs.js';
import { MAX_DEPTH, UNCASTABLE, Walk } from './validation/walk.js';
import { type Doc, isList, isMap } from './values.js';

function castValue(type: FieldType, given: unknown, seen: Set<unknown>, depth: number): unknown {
  if (given === undefined || given === null || depth > MAX_DEPTH || seen.has(given)) return given;
  if (typeof given === type.kind && type.kind !== 'object') return given;
  const walk = Walk.quiet();
  const value = walk.run(() => codecFor(type).cast(given, walk));
  if (value === UNCASTABLE || walk.failures > 0) return given;
  if (type.kind === 'embedded') {
    seen.add(value);
    castFields(classCodecOf(classSchemaOf(value as Doc) ?? type.schema), value as Doc, undefined, seen, depth + 1);
  } else if (type.kind === 'array' && isList(value)) {
    value.forEach((item, index) => Reflect.set(value, index, castValue(type.of, item, seen, depth + 1)));
  } else if (type.kind === 'map' && isMap(value)) {
    for (const [key, item] of value) value.set(key, castValue(type.of, item, seen, depth + 1));
  }
  return value;
}

function castFields(
  codec: ClassCodec,
  instance: Doc,
  stored: Doc | undefined,
  seen: Set<unknown>,
  depth: number,
): void {
  for (const field of codec.fields) {
    if (stored !== undefined && field.same(instance, stored[field.stored])) continue;
    const given = instance[field.property];
    if (field.hasSetters) field.applySetters(instance, Walk.quiet());
    else {
      const value = castValue(field.field.type, given, seen, depth);
      if (value !== given) Reflect.set(instance, field.property, value);
    }
  }
}

/**
 * Gives the values that differ from the snapshot `stored` their fields' types, and runs their setters, so that hooks and
 * validators can count on both. A value that cannot be cast stays as it is, for encoding to report.
 */
export function castAssigned(instance: object, stored: Doc | undefined): void {
  const schema = classSchemaOf(instance);
  if (schema !== undefined) castFields(classCodecOf(schema), instance as Doc, stored, new Set(), 0);
}
