import type { ClassSchema, FieldType } from '../schema/index.js';
import { arrayCodec } from './types/array-codec.js';
import { ClassCodec } from './class-codec.js';
import { customCodec } from './types/custom-codec.js';
import { embeddedCodec } from './types/embedded-codec.js';
import { familyCodec } from './types/family-codec.js';
import { FREE_FORM_CODEC } from './types/free-form-codec.js';
import { mapCodec } from './types/map-codec.js';
import { SCALAR_CODECS } from './types/scalar-codecs.js';
import type { TypeCodec } from './types/type-codec.js';

const typeCodecs = new WeakMap<FieldType, TypeCodec>();
const classCodecs = new WeakMap<ClassSchema, ClassCodec>();

function instanceCodec(schema: ClassSchema): TypeCodec {
  return embeddedCodec({ kind: 'embedded', schema }, () => classCodecOf(schema));
}

function prepare(type: FieldType): TypeCodec {
  switch (type.kind) {
    case 'object':
      return FREE_FORM_CODEC;
    case 'array':
      return arrayCodec(type, codecFor);
    case 'map':
      return mapCodec(type, codecFor);
    case 'custom':
      return customCodec(type, codecFor);
    case 'embedded':
      return type.schema.members === undefined ? instanceCodec(type.schema) : familyCodec(type.schema, instanceCodec);
    default:
      return SCALAR_CODECS[type.kind];
  }
}

export function codecFor(type: FieldType): TypeCodec {
  let codec = typeCodecs.get(type);
  if (codec === undefined) typeCodecs.set(type, (codec = prepare(type)));
  return codec;
}

/** Whether a new instance of the class has a value in `property`. */
export function hasInitialiser(schema: ClassSchema, property: string): boolean {
  return classCodecOf(schema).initial.has(property);
}

/** The stored form of the default that a missing field loads as; undefined if it has none, or another each time. */
export function constantDefaultOf(schema: ClassSchema, stored: string): unknown {
  const { initial } = classCodecOf(schema);
  const value = schema.byStored.get(stored)?.role === undefined ? initial.document[stored] : undefined;
  return value === undefined || value === null || initial.varies(stored, value) ? undefined : value;
}

export function classCodecOf(schema: ClassSchema): ClassCodec {
  let codec = classCodecs.get(schema);
  if (codec === undefined) classCodecs.set(schema, (codec = new ClassCodec(schema, codecFor)));
  return codec;
}
