import { types } from 'node:util';
import type { Binary, BSONSerializeOptions, DBRef } from 'mongodb';

// Values may come from another realm (Jest) or another copy of bson, so `instanceof` is only ever a fast path.

export type Doc = Record<string, unknown>;

/**
 * The BSON options for reading models, whatever the client's are. An int64 and a regular expression stay exact, so
 * they are written back as they were.
 */
export const READ_OPTIONS = Object.freeze({
  // Never `useBigInt64`: the driver decodes an error's `topologyVersion` with it too, and its monitor then crashes.
  useBigInt64: false,
  bsonRegExp: true,
  promoteValues: true,
  promoteLongs: false,
  promoteBuffers: false,
  raw: false,
  // With the driver's `{}`, bson finds "constructor" or "toString" in it and leaves an array of that name undecoded.
  fieldsAsRaw: Object.freeze(Object.create(null) as Doc),
} satisfies BSONSerializeOptions);

export function isPlain(value: unknown): value is Doc {
  if (typeof value !== 'object' || value === null) return false;
  const prototype: unknown = Object.getPrototypeOf(value);
  return prototype === Object.prototype || prototype === null || Object.getPrototypeOf(prototype) === null;
}

export function isList(value: unknown): value is unknown[] {
  return Array.isArray(value);
}

export function isDate(value: unknown): value is Date {
  return value instanceof Date || (typeof value === 'object' && types.isDate(value));
}

export function isMap(value: unknown): value is Map<unknown, unknown> {
  return value instanceof Map || types.isMap(value);
}

/** Parsed JSON can have a `_bsontype` key too, but only as its own. */
export function bsonTypeOf(value: unknown): string | undefined {
  if (typeof value !== 'object' || value === null) return undefined;
  const tag = (value as Doc)._bsontype;
  return typeof tag === 'string' && !Object.hasOwn(value, '_bsontype') ? tag : undefined;
}

/** A view of the bytes of a Buffer, Uint8Array or Binary. */
export function bytesOf(value: unknown): Uint8Array | undefined {
  if (types.isUint8Array(value)) return value;
  if (bsonTypeOf(value) !== 'Binary') return undefined;
  const { buffer, position } = value as Binary;
  return position === buffer.length ? buffer : buffer.subarray(0, position);
}

/** A Buffer has no place for a subtype, and the server takes equal bytes of two subtypes to be different values. */
const subtypes = new WeakMap<object, number>();

/** A copy of the bytes of `binary`, which is stored and compared with the subtype of `binary`. */
export function bufferOf(binary: unknown): Buffer | undefined {
  const bytes = bytesOf(binary);
  if (bytes === undefined) return undefined;
  const buffer = Buffer.from(bytes);
  if (subtypeOf(binary) !== 0) subtypes.set(buffer, subtypeOf(binary));
  return buffer;
}

export function subtypeOf(binary: unknown): number {
  return (binary as Partial<Binary>).sub_type ?? subtypes.get(binary as object) ?? 0;
}

/** A stored subdocument. The driver decodes one that has the keys `$ref` and `$id` as a DBRef. */
export function documentOf(stored: unknown): Doc | undefined {
  if (isPlain(stored)) return stored;
  if (bsonTypeOf(stored) !== 'DBRef') return undefined;
  const { collection, oid, db, fields } = stored as DBRef;
  return {
    $ref: collection,
    $id: oid,
    ...(db === undefined ? {} : { $db: db }),
    ...fields,
    ...straysOf(stored as DBRef),
  };
}

/** What a program has assigned to a DBRef as if to a plain object. BSON would leave it out. */
export function straysOf(reference: DBRef): Doc {
  const { collection, oid, db, fields, ...strays } = reference as unknown as Doc;
  return strays;
}

/** Reads a key that may be the name of something inherited. */
export function getOwn(holder: Doc, key: string): unknown {
  return Object.hasOwn(holder, key) ? holder[key] : undefined;
}

/** Whether `Object.keys(holder)` would give `keys`. It allocates nothing. */
export function hasKeys(holder: Doc, keys: readonly string[]): boolean {
  let count = 0;
  // V8 drops this form of the test inside `for…in`, and not `Object.hasOwn`.
  for (const key in holder)
    if (key !== keys[count++] || !Object.prototype.hasOwnProperty.call(holder, key)) return false;
  return count === keys.length;
}

/** Writes a key that may be `__proto__`. */
export function setOwn(holder: Doc, key: string, value: unknown): void {
  if (key !== '__proto__') holder[key] = value;
  else Object.defineProperty(holder, key, { value, enumerable: true, writable: true, configurable: true });
}

/** What kind of thing `value` is, for a message. It never shows the value, which may be a secret. */
export function kindOf(value: unknown): string {
  if (value === null || value === undefined || Number.isNaN(value)) return String(value);
  if (value === '') return 'an empty string';
  if (typeof value !== 'object') return `this ${typeof value}`;
  if (isDate(value)) return Number.isNaN(value.getTime()) ? 'an invalid Date' : 'a Date';
  if (isList(value)) return 'an array';
  if (isPlain(value)) return 'an object';
  return `this ${bsonTypeOf(value) ?? (value.constructor as { name?: string } | undefined)?.name ?? 'object'}`;
}

/** The value at a dotted path of a stored document, or undefined. */
export function storedAt(document: Doc, path: string): unknown {
  let value: unknown = document;
  for (const key of path.split('.')) {
    if (isPlain(value)) value = getOwn(value, key);
    else if (isList(value) && /^\d+$/.test(key)) value = value[Number(key)];
    else return undefined;
  }
  return value;
}
