import { Binary, type Decimal128, ObjectId } from 'mongodb';
import type { FieldType, ScalarKind } from '../../schema/index.js';
import {
  fromBase64,
  toBigInt,
  toBoolean,
  toBuffer,
  toDate,
  toDecimal,
  toNumber,
  toObjectId,
  toText,
  toUuid,
} from './casts.js';
import { isInt64 } from './numbers.js';
import { sameStored } from '../diff/same-stored.js';
import { Mismatch, type Rule, type TypeCodec } from './type-codec.js';
import { bsonTypeOf, bytesOf, isDate, subtypeOf } from '../values.js';
import type { Walk } from '../validation/walk.js';

const DESCRIPTIONS: Readonly<Record<ScalarKind, string>> = {
  string: 'a string',
  number: 'a number',
  boolean: 'a boolean',
  date: 'a date',
  bigint: 'a 64-bit integer',
  objectId: 'an ObjectId',
  decimal: 'a decimal number',
  uuid: 'a UUID',
  buffer: 'a Buffer',
};

/** What a value of the type is, to follow "must be" in a message. */
export function describeType(type: FieldType): string {
  switch (type.kind) {
    case 'object':
      return 'a BSON value';
    case 'array':
      return `an array (each element ${describeType(type.of)})`;
    case 'map':
      return `a map (each value ${describeType(type.of)})`;
    case 'embedded':
      return `an object with the fields of ${type.schema.name}`;
    case 'custom':
      return "a value that the field's converter takes";
    default:
      return DESCRIPTIONS[type.kind];
  }
}

function mismatch(kind: ScalarKind, stored: unknown): never {
  throw new Mismatch(DESCRIPTIONS[kind], stored);
}

function storeAsIs(value: unknown, _before: unknown, walk: Walk, rule: Rule | undefined): unknown {
  rule?.(value, walk);
  return value;
}

/** Text is cast only on its way in: stored text in a field of another type is a fault in the data. */
function unlessText<T>(cast: (value: unknown) => T | undefined, stored: unknown): T | undefined {
  return typeof stored === 'string' ? undefined : cast(stored);
}

const string: TypeCodec = {
  load: (stored) => (typeof stored === 'string' ? stored : mismatch('string', stored)),
  same: (value, stored) => value === stored,
  cast: (value, walk) => toText(value) ?? walk.expected(DESCRIPTIONS.string, value),
  store(value: string, _before, walk, rule) {
    rule?.(value, walk);
    walk.size += value.length;
    return value;
  },
};

const number: TypeCodec = {
  load(stored) {
    if (typeof stored === 'number' && !Number.isNaN(stored)) return stored;
    const value = unlessText(toNumber, stored);
    if (value !== undefined) return value;
    throw new Mismatch('a number that JavaScript holds exactly', stored);
  },
  same: (value, stored) => value === stored || (typeof value === 'number' && sameStored(value, stored)),
  cast(value, walk) {
    if (typeof value === 'number' && !Number.isNaN(value)) return value;
    return toNumber(value) ?? walk.expected(DESCRIPTIONS.number, value);
  },
  store(value: number, before, walk, rule) {
    rule?.(value, walk);
    // Programs in other languages may depend on an int64 staying one.
    return isInt64(before) && Number.isSafeInteger(value) ? BigInt(value) : value;
  },
};

const boolean: TypeCodec = {
  load: (stored) => (typeof stored === 'boolean' ? stored : mismatch('boolean', stored)),
  same: (value, stored) => value === stored,
  cast: (value, walk) => toBoolean(value) ?? walk.expected(DESCRIPTIONS.boolean, value),
  store: storeAsIs,
};

const date: TypeCodec = {
  load(stored) {
    const time = isDate(stored) ? stored.getTime() : NaN;
    return Number.isNaN(time) ? mismatch('date', stored) : new Date(time);
  },
  same: (value, stored) => isDate(value) && isDate(stored) && value.getTime() === stored.getTime(),
  cast: (value, walk) => toDate(value) ?? walk.expected('a date (as text, ISO 8601 such as 2025-01-31)', value),
  store(value: Date, _before, walk, rule) {
    rule?.(value, walk);
    return new Date(value.getTime());
  },
};

const bigint: TypeCodec = {
  load: (stored) =>
    typeof stored === 'bigint' ? stored : (unlessText(toBigInt, stored) ?? mismatch('bigint', stored)),
  same: (value, stored) => typeof value === 'bigint' && sameStored(value, stored),
  cast: (value, walk) => toBigInt(value) ?? walk.expected(DESCRIPTIONS.bigint, value),
  store: storeAsIs,
};

const objectId: TypeCodec = {
  load: (stored) =>
    stored instanceof ObjectId ? stored : (unlessText(toObjectId, stored) ?? mismatch('objectId', stored)),
  same: sameStored,
  cast: (value, walk) => toObjectId(value) ?? walk.expected('an ObjectId (as text, 24 hex digits)', value),
  store: storeAsIs,
};

const decimal: TypeCodec = {
  load(stored) {
    // A double with a fraction has been rounded already, and must not pass for exact.
    const exact = bsonTypeOf(stored) === 'Decimal128' ? stored : unlessText(toBigInt, stored);
    return toDecimal(exact) ?? mismatch('decimal', stored);
  },
  same(value, stored) {
    if (value === stored) return true;
    if (bsonTypeOf(value) !== 'Decimal128') return false;
    if (bsonTypeOf(stored) !== 'Decimal128') return sameStored(value, stored);
    // By representation: 1.0 and 1.00 are stored differently.
    return Buffer.compare((value as Decimal128).bytes, (stored as Decimal128).bytes) === 0;
  },
  cast: (value, walk) => toDecimal(value) ?? walk.expected('a decimal number of at most 34 digits', value),
  store: storeAsIs,
};

const uuid: TypeCodec = {
  load: (stored) => unlessText(toUuid, stored) ?? mismatch('uuid', stored),
  same: sameStored,
  cast: (value, walk) => toUuid(value) ?? walk.expected(DESCRIPTIONS.uuid, value),
  store: storeAsIs,
};

const buffer: TypeCodec = {
  load: (stored) => Buffer.from(bytesOf(stored) ?? mismatch('buffer', stored)),
  same(value, stored) {
    const bytes = bytesOf(stored);
    return bytes !== undefined && Buffer.isBuffer(value) && value.equals(bytes);
  },
  cast(value, walk) {
    if (walk.source !== 'json' || typeof value !== 'string') {
      return toBuffer(value) ?? walk.expected(DESCRIPTIONS.buffer, value);
    }
    return fromBase64(value) ?? walk.expected('base64 text', value);
  },
  store(value: Buffer, before, walk, rule) {
    rule?.(value, walk);
    walk.size += value.length;
    return new Binary(Buffer.from(value), bsonTypeOf(before) === 'Binary' ? subtypeOf(before) : undefined);
  },
};

export const SCALAR_CODECS: Readonly<Record<ScalarKind, TypeCodec>> = {
  string,
  number,
  boolean,
  date,
  bigint,
  objectId,
  decimal,
  uuid,
  buffer,
};
