import { Decimal128, ObjectId, UUID } from 'mongodb';
import { classSchemaOf, type FieldType, setSerializer } from '../../schema/index.js';
import { MAX_DEPTH } from '../validation/walk.js';
import { type Doc, isList } from '../values.js';
import { ClassWriter } from './class-writer.js';
import { areAwkward } from './opaque.js';
import { hasOwnSerializer, Serializer, startingDepth, type ToJSONOptions } from './serializer.js';

// The usual values are written here. The `Serializer` defines the result, and takes every other value.

interface Prepared {
  readonly writer: ClassWriter;
  /** The `toJSON` that the class has from Tacit, if it has none of the user's. */
  readonly toJSON: unknown;
}

const classes = new WeakMap<object, Prepared>();

function preparedFor(instance: object, prototype: object | null): Prepared | undefined {
  if (prototype === null) return undefined;
  let prepared = classes.get(prototype);
  if (prepared?.writer.decorations.isCurrent) return prepared;
  const schema = classSchemaOf(instance);
  if (schema === undefined) return undefined;
  const blank = Object.create(prototype) as Doc;
  const { toJSON } = blank;
  const inherited = hasOwnSerializer(blank, schema) ? undefined : toJSON;
  classes.set(prototype, (prepared = { writer: new ClassWriter(schema, write), toJSON: inherited }));
  return prepared;
}

/** Undefined for keys that need care: those that are not text, and those that are awkward. */
function writeEntries(
  entries: Map<unknown, unknown>,
  type: FieldType | undefined,
  options: ToJSONOptions,
  depth: number,
): Doc | undefined {
  const keys = [...entries.keys()];
  if (!keys.every((key) => typeof key === 'string') || areAwkward(keys)) return undefined;
  const json: Doc = {};
  for (const [key, item] of entries) {
    const value = write(item, type, options, depth + 1);
    if (value !== undefined) json[key as string] = value;
  }
  return json;
}

function writeObject(value: object, type: FieldType | undefined, options: ToJSONOptions, depth: number): unknown {
  const inner = type?.kind === 'array' || type?.kind === 'map' ? type.of : undefined;
  if (isList(value)) {
    const items = [];
    for (const item of value) items.push(write(item, inner, options, depth + 1));
    return items;
  }
  const prototype = Object.getPrototypeOf(value) as object | null;
  if (prototype === ObjectId.prototype) return (value as ObjectId).toHexString();
  if (prototype === UUID.prototype) return (value as UUID).toHexString();
  if (prototype === Decimal128.prototype) return (value as Decimal128).toString();
  if (prototype === Date.prototype) return new Date((value as Date).getTime());
  if (prototype === Map.prototype) return writeEntries(value as Map<unknown, unknown>, inner, options, depth);
  if (prototype === Object.prototype) {
    return type?.kind === 'embedded' ? undefined : writeEntries(new Map(Object.entries(value)), inner, options, depth);
  }
  const prepared = preparedFor(value, prototype);
  if (prepared?.toJSON === undefined || prepared.toJSON !== (value as Doc).toJSON) return undefined;
  return prepared.writer.write(value, options, depth);
}

function write(value: unknown, type: FieldType | undefined, options: ToJSONOptions, depth: number): unknown {
  if (value === undefined || value === null) return value;
  if (type?.kind === 'custom') return write(type.converter.toStored(value), type.storedAs, options, depth);
  if (typeof value === 'string' || typeof value === 'number' || typeof value === 'boolean') return value;
  if (typeof value === 'bigint') return value.toString();
  const json = typeof value === 'object' && depth <= MAX_DEPTH ? writeObject(value, type, options, depth) : undefined;
  return json ?? new Serializer(options).value(value, type, depth);
}

/** The JSON form of an entity or embedded instance. `JSON.stringify` passes a key in place of the options. */
export function toJSON(instance: object, options?: ToJSONOptions | string): Record<string, unknown> {
  const given = typeof options === 'object' ? { ...options } : {};
  const writer = preparedFor(instance, Object.getPrototypeOf(instance) as object | null)?.writer;
  return writer?.write(instance, given, startingDepth()) ?? new Serializer(given).instance(instance, startingDepth());
}

setSerializer((instance, options) => toJSON(instance, options as ToJSONOptions | string | undefined));
