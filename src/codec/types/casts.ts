import { Decimal128, ObjectId, UUID } from 'mongodb';
import { fitsInt64, numericOf, safeNumber } from './numbers.js';
import { bsonTypeOf, bufferOf, bytesOf, isDate, subtypeOf } from '../values.js';

// Each cast gives undefined for a value that it would have to guess at or round. Space around text is
// ignored, unless the text is the value itself.

const DECIMAL = /^[+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?$/i;
const INTEGER = /^[+-]?\d{1,30}$/;
const ISO_DATE =
  /^(\d{4}|[+-]\d{6})-(\d\d)-(\d\d)(?:[T ](\d\d:\d\d)(?:(:\d\d)(\.\d{1,9})?)?(Z|[+-]\d\d(?::?\d\d)?)?)?$/i;
/** What `toISOString` writes, on a day that every month has. */
const USUAL_DATE = /^\d{4}-\d\d-(?:[01]\d|2[0-8])T\d\d:\d\d:\d\d\.\d{3}Z$/;
const HEX_ID = /^[\da-f]{24}$/i;
const HEX_UUID = /^(?:[\da-f]{32}|[\da-f]{8}(?:-[\da-f]{4}){3}-[\da-f]{12})$/i;

export function toText(value: unknown): string | undefined {
  if (typeof value === 'string') return value;
  return (toObjectId(value) ?? toUuid(value))?.toHexString();
}

export function toNumber(value: unknown): number | undefined {
  if (typeof value === 'string') {
    const text = value.trim();
    const number = DECIMAL.test(text) ? Number(text) : NaN;
    const rounded = Math.abs(number) > Number.MAX_SAFE_INTEGER && !/e/i.test(text);
    const vanished = number === 0 && /^[^e]*[1-9]/i.test(text);
    return Number.isFinite(number) && !rounded && !vanished ? number : undefined;
  }
  const numeric = numericOf(value);
  if (typeof numeric === 'bigint') return safeNumber(numeric);
  return typeof numeric === 'number' && !Number.isNaN(numeric) ? numeric : undefined;
}

/**
 * Whether parsing JSON may have changed a number: the number overflowed, or is too large for all its digits to be kept.
 * From 1e21 on, JSON is written with an exponent, and such a number is a measure that nobody takes to be exact.
 */
export function isDamagedInJson(value: number): boolean {
  const size = Math.abs(value);
  return size > Number.MAX_SAFE_INTEGER && (size < 1e21 || size === Infinity);
}

/** Whether a number has more digits than are sure to survive the trip from decimal text. */
export function hasDoubtfulDigits(value: number): boolean {
  return !Number.isSafeInteger(value) && Number(value.toPrecision(15)) !== value;
}

export function toBigInt(value: unknown): bigint | undefined {
  let numeric = typeof value === 'string' && INTEGER.test(value.trim()) ? BigInt(value) : numericOf(value);
  if (typeof numeric === 'number' && Number.isSafeInteger(numeric)) numeric = BigInt(numeric);
  return typeof numeric === 'bigint' && fitsInt64(numeric) ? numeric : undefined;
}

export function toBoolean(value: unknown): boolean | undefined {
  const given = typeof value === 'string' ? value.trim().toLowerCase() : value;
  if (given === true || given === 'true' || given === 1 || given === '1') return true;
  if (given === false || given === 'false' || given === 0 || given === '0') return false;
  return undefined;
}

/** Text with no offset is UTC, so that its meaning does not depend on the machine. */
function parseDate(text: string): Date | undefined {
  if (USUAL_DATE.test(text)) return new Date(text);
  const parts = ISO_DATE.exec(text);
  if (parts === null) return undefined;
  const [, year = '', month = '', day = '', time = '00:00', seconds = ':00', fraction = '', zone = 'Z'] = parts;
  // The Date constructor would roll 30 February over into March.
  if (day > '28' && new Date(`${year}-${month}-${day}T00:00Z`).getUTCDate() !== Number(day)) return undefined;
  const offset = zone.length === 1 ? 'Z' : `${zone.slice(0, 3)}:${zone.length === 3 ? '00' : zone.slice(-2)}`;
  return new Date(`${year}-${month}-${day}T${time}${seconds}${fraction}${offset}`);
}

export function toDate(value: unknown): Date | undefined {
  let date: Date | undefined;
  if (isDate(value)) date = value;
  else if (typeof value === 'string') date = parseDate(value.trim());
  else if (typeof value === 'number' && Number.isInteger(value)) date = new Date(value);
  return date === undefined || Number.isNaN(date.getTime()) ? undefined : date;
}

export function toObjectId(value: unknown): ObjectId | undefined {
  if (value instanceof ObjectId) return value;
  if (typeof value === 'string') return HEX_ID.test(value.trim()) ? new ObjectId(value.trim()) : undefined;
  return bsonTypeOf(value) === 'ObjectId' ? new ObjectId((value as ObjectId).toHexString()) : undefined;
}

export function toDecimal(value: unknown): Decimal128 | undefined {
  const numeric = numericOf(value);
  if (typeof numeric === 'object') {
    const isNaN = ((numeric.bytes[15] ?? 0) & 0x7c) === 0x7c;
    if (isNaN) return undefined;
    return value instanceof Decimal128 ? value : new Decimal128(Buffer.from(numeric.bytes));
  }
  if (typeof numeric === 'number' && Math.abs(numeric) > Number.MAX_SAFE_INTEGER) return undefined;
  const text = typeof value === 'string' ? value.trim() : String(numeric);
  if (!DECIMAL.test(text)) return undefined;
  try {
    return Decimal128.fromString(text);
  } catch {
    return undefined;
  }
}

export function toUuid(value: unknown): UUID | undefined {
  if (value instanceof UUID) return value;
  if (typeof value === 'string') return HEX_UUID.test(value.trim()) ? new UUID(value.trim()) : undefined;
  // A Buffer that was loaded from a UUID remembers the subtype, and is a Buffer all the same.
  const bytes = bsonTypeOf(value) === 'Binary' ? bytesOf(value) : undefined;
  return bytes?.length === 16 && subtypeOf(value) === UUID.SUBTYPE_UUID ? new UUID(Buffer.from(bytes)) : undefined;
}

export function toBuffer(value: unknown): Buffer | undefined {
  return Buffer.isBuffer(value) ? value : bufferOf(value);
}

export function fromBase64(text: string): Buffer | undefined {
  // Node's decoder skips what it does not understand.
  const bytes = Buffer.from(text, 'base64');
  const padded = text.padEnd(Math.ceil(text.length / 4) * 4, '=');
  return bytes.toString('base64') === padded || bytes.toString('base64url') === text ? bytes : undefined;
}
