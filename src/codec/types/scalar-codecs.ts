import { Binary, type Decimal128, ObjectId } from 'mongodb';
import type { FieldType, ScalarKind } from '../../schema/index.js';
import {
  fromBase64,
  hasDoubtfulDigits,
  isDamagedInJson,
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
import { bsonTypeOf, bufferOf, bytesOf, isDate, subtypeOf } from '../values.js';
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

const REMEDIES: Readonly<Partial<Record<FieldType['kind'], string>>> = {
  number: 'give digits such as 42 or "-1.5", with an exponent ("1.2e18") beyond ±9007199254740991',
  boolean: 'give true, false, "true", "false", 1 or 0',
  date: 'give ISO 8601 text such as "2025-01-31" or "2025-01-31T09:30:00Z", or milliseconds since 1970',
  bigint: 'give a whole number within ±9223372036854775807, as text if it is beyond ±9007199254740991',
  objectId: 'give 24 hex digits',
  decimal: 'give at most 34 digits such as "12.50", as text if there are more than 15',
  uuid: 'give 32 hex digits, with or without dashes',
  buffer: 'give a Buffer, a Uint8Array or a Binary, or base64 text in JSON',
};

/** What a cast to the type accepts, as advice that starts with "give". Undefined where the type's name says it all. */
export function acceptedFor(type: FieldType): string | undefined {
  return REMEDIES[type.kind];
}

function refuse(kind: ScalarKind, value: unknown, walk: Walk): unknown {
  // Null is a missing value, not a badly written one.
  return walk.expected(DESCRIPTIONS[kind], value, value === null ? undefined : REMEDIES[kind]);
}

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
    if (typeof value !== 'number' || Number.isNaN(value)) return toNumber(value) ?? refuse('number', value, walk);
    if (walk.source !== 'json' || !isDamagedInJson(value)) return value;
    return walk.fail(
      'is too large to have come through JSON unchanged; give a number within ±9007199254740991, or text with an ' +
        'exponent ("1.2e18") up to 1.7e308',
    );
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
  cast: (value, walk) => toBoolean(value) ?? refuse('boolean', value, walk),
  store: storeAsIs,
};

const date: TypeCodec = {
  load(stored) {
    const time = isDate(stored) ? stored.getTime() : NaN;
    return Number.isNaN(time) ? mismatch('date', stored) : new Date(time);
  },
  same: (value, stored) => isDate(value) && isDate(stored) && value.getTime() === stored.getTime(),
  cast: (value, walk) => toDate(value) ?? refuse('date', value, walk),
  store(value: Date, _before, walk, rule) {
    rule?.(value, walk);
    return new Date(value.getTime());
  },
};

const bigint: TypeCodec = {
  load: (stored) =>
    typeof stored === 'bigint' ? stored : (unlessText(toBigInt, stored) ?? mismatch('bigint', stored)),
  same: (value, stored) => typeof value === 'bigint' && sameStored(value, stored),
  cast: (value, walk) => toBigInt(value) ?? refuse('bigint', value, walk),
  store: storeAsIs,
};

const objectId: TypeCodec = {
  load: (stored) =>
    stored instanceof ObjectId ? stored : (unlessText(toObjectId, stored) ?? mismatch('objectId', stored)),
  same: sameStored,
  cast: (value, walk) => toObjectId(value) ?? refuse('objectId', value, walk),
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
  cast(value, walk) {
    const rounded = walk.source === 'json' && typeof value === 'number' && hasDoubtfulDigits(value);
    return (rounded ? undefined : toDecimal(value)) ?? refuse('decimal', value, walk);
  },
  store: storeAsIs,
};

const uuid: TypeCodec = {
  load: (stored) => unlessText(toUuid, stored) ?? mismatch('uuid', stored),
  same: sameStored,
  cast: (value, walk) => toUuid(value) ?? refuse('uuid', value, walk),
  store: storeAsIs,
};

const buffer: TypeCodec = {
  load: (stored) => bufferOf(stored) ?? mismatch('buffer', stored),
  same(value, stored) {
    const bytes = bytesOf(stored);
    return bytes !== undefined && Buffer.isBuffer(value) && value.equals(bytes);
  },
  cast(value, walk) {
    const bytes = walk.source === 'json' && typeof value === 'string' ? fromBase64(value) : toBuffer(value);
    return bytes ?? refuse('buffer', value, walk);
  },
  store(value: Buffer, before, walk, rule) {
    rule?.(value, walk);
    walk.size += value.length;
    return new Binary(
      Buffer.from(value),
      subtypeOf(value) || (bsonTypeOf(before) === 'Binary' ? subtypeOf(before) : 0),
    );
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
