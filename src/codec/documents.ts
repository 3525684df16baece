import { BSON, type Document } from 'mongodb';
import { classSchemaOf, type EntitySchema } from '../schema/index.js';
import { classCodecOf } from './codecs.js';
import { sameSelected } from './selection.js';
import { Defaults } from './stamps.js';
import type { Selection } from './types/type-codec.js';
import type { Validation } from './validation/validation.js';
import { Walk } from './validation/walk.js';
import { type Doc, isList, isMap, READ_OPTIONS } from './values.js';

/** A deep copy, with each value in the form that a read gives. */
export function copyOfDocument(document: Document): Document {
  return BSON.deserialize(BSON.serialize(document, { ignoreUndefined: true }), READ_OPTIONS);
}

/** The stored form of an instance, with types checked but no rules. What it has not changed stays as in `stored`. */
export function documentFor(
  schema: EntitySchema,
  instance: object,
  check: Validation,
  stored: Doc | undefined,
  selection: Selection | undefined,
): Doc {
  const codec = classCodecOf(schema);
  const source = instance as Doc;
  const walk = new Walk(check);
  walk.rules = walk.requires = false;
  const changed = codec.fields.filter((field) => {
    if (stored === undefined) return true;
    const old = stored[field.stored];
    return !(selection ? sameSelected(field, source, old, selection) : field.same(source, old));
  });
  const document = { ...stored };
  walk.run(() => codec.store(source, document, walk, changed));
  if (stored === undefined && schema.variant !== undefined) document[schema.typeKey] = schema.variant;
  return document;
}

/** Whether an instance, or an object embedded in it, still shows a default for a field that its document lacked. */
export function showsDefault(value: unknown): boolean {
  if (isList(value) || isMap(value)) return [...value.values()].some(showsDefault);
  const schema = typeof value === 'object' && value !== null ? classSchemaOf(value) : undefined;
  if (schema === undefined) return false;
  const instance = value as Doc;
  return classCodecOf(schema).fields.some((codec) => {
    if (codec.field.role !== undefined) return false;
    const isFilled = Defaults.get(instance, codec.property) !== undefined && codec.same(instance, undefined);
    return isFilled || showsDefault(instance[codec.property]);
  });
}
