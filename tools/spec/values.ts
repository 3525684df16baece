import { BSON, Double, Int32, Long } from 'mongodb';

export type Fields = Record<string, unknown>;

export function isDocument(value: unknown): value is Fields {
  return typeof value === 'object' && value !== null && Object.getPrototypeOf(value) === Object.prototype;
}

/** Reads Extended JSON. Longs and whole doubles keep their types; other numbers are plain, as options need them. */
export function parseExtendedJson(text: string): unknown {
  const plain = (value: unknown): unknown => {
    if (value instanceof Int32 || (value instanceof Double && !Number.isInteger(value.value))) return value.value;
    if (Array.isArray(value)) return value.map(plain);
    if (!isDocument(value)) return value;
    return Object.fromEntries(Object.entries(value).map(([key, field]) => [key, plain(field)]));
  };
  return plain(BSON.EJSON.parse(text, { relaxed: false }));
}

/** A copy of `value` as the server would see it: maps and class instances are documents, and numbers have types. */
export function asBson(value: unknown, ignoreUndefined = true): unknown {
  const bytes = BSON.serialize({ value }, { ignoreUndefined });
  return BSON.deserialize(bytes, { promoteValues: false, bsonRegExp: true }).value;
}

/** The value of an int, a long or a double, which the format compares with each other. */
export function numberOf(value: unknown): number | bigint | undefined {
  if (typeof value === 'number') return value;
  if (value instanceof Int32 || value instanceof Double) return value.value;
  if (!(value instanceof Long) || typeOf(value) !== 'long') return undefined;
  return Number.isSafeInteger(value.toNumber()) ? value.toNumber() : value.toBigInt();
}

/** The name that `$type` has for the type of `value`. */
export function typeOf(value: unknown): string | undefined {
  // The type of a document's first element follows the four bytes of its length.
  const code = Buffer.from(BSON.serialize({ value })).readInt8(4);
  return Object.entries(BSON.BSONType).find(([, known]) => known === code)?.[0];
}

export function bytesOf(hex: unknown): Buffer | undefined {
  return typeof hex === 'string' && /^([\da-f]{2})*$/i.test(hex) ? Buffer.from(hex, 'hex') : undefined;
}
