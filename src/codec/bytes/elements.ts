import { BSON, Decimal128, Long, ObjectId } from 'mongodb';
import { decodeValue } from './packed.js';

// Reads single BSON elements. `bytes` is always a view of exactly one document, so no read can reach past it.

/** Thrown for anything out of the ordinary. The driver's decoder then has the last word, and gives any error. */
export const UNUSUAL = new Error('These bytes are left to the driver.');

export const { BSONType: TYPE } = BSON;

export function int32At(bytes: Buffer, at: number): number {
  return (
    (bytes[at] as number) |
    ((bytes[at + 1] as number) << 8) |
    ((bytes[at + 2] as number) << 16) |
    ((bytes[at + 3] as number) << 24)
  );
}

/** Where the terminator of the document or array at `at` is. That must be before `limit`. */
export function terminatorOf(bytes: Buffer, at: number, limit: number): number {
  const last = at + int32At(bytes, at) - 1;
  if (last < at + 4 || last >= limit || bytes[last] !== 0) throw UNUSUAL;
  return last;
}

/** Where the name at `at` is followed by its value. */
export function afterName(bytes: Buffer, at: number, limit: number): number {
  while (at < limit) if (bytes[at++] === 0) return at;
  throw UNUSUAL;
}

/** V8 copies a slice of up to this length. A longer slice would keep the whole of its parent in memory. */
const LONGEST_COPIED_SLICE = 12;

const LONGEST_TEXT = 64 * 1024;

/** The document as Latin-1, from which short ASCII strings are cheap to cut. Empty if the document is large. */
export function textOf(bytes: Buffer): string {
  return bytes.length > LONGEST_TEXT ? '' : bytes.toString('latin1');
}

/** The string from `start` to its terminator at `end`. */
export function stringAt(bytes: Buffer, text: string, start: number, end: number, limit: number): string {
  if (end < start || end >= limit || bytes[end] !== 0) throw UNUSUAL;
  if (end - start <= LONGEST_COPIED_SLICE && text.length > 0) {
    let bits = 0;
    for (let at = start; at < end; at++) bits |= bytes[at] as number;
    if (bits < 0x80) return text.slice(start, end);
  }
  const value = bytes.toString(undefined, start, end);
  // The replacement character may stand for invalid UTF-8.
  if (value.includes('\ufffd')) throw UNUSUAL;
  return value;
}

export function numberAt(bytes: Buffer, at: number): number {
  const value = bytes.readDoubleLE(at);
  if (Number.isNaN(value)) throw UNUSUAL;
  return value;
}

export function booleanAt(bytes: Buffer, at: number): boolean {
  if (bytes[at] !== 0 && bytes[at] !== 1) throw UNUSUAL;
  return bytes[at] === 1;
}

const LATEST_TIME = 8.64e15;

export function dateAt(bytes: Buffer, at: number): Date {
  const time = int32At(bytes, at + 4) * 2 ** 32 + (int32At(bytes, at) >>> 0);
  if (Math.abs(time) > LATEST_TIME) throw UNUSUAL;
  return new Date(time);
}

const IdAtOffset = ObjectId as unknown as new (bytes: Uint8Array, offset: number) => ObjectId;

function readsIdsInPlace(): boolean {
  try {
    return new IdAtOffset(Buffer.alloc(13, 1).fill(0, 0, 1), 1).toHexString() === '01'.repeat(12);
  } catch {
    return false;
  }
}

/** An ObjectId of an older bson keeps the buffer that it is given, which must then be a copy. */
export const idAt: (bytes: Buffer, at: number) => ObjectId = readsIdsInPlace()
  ? (bytes, at) => new IdAtOffset(bytes, at)
  : (bytes, at) => new ObjectId(Buffer.from(bytes.subarray(at, at + 12)));

function sizeOf(bytes: Buffer, type: number | undefined, at: number, limit: number): number {
  switch (type) {
    case TYPE.null:
      return 0;
    case TYPE.bool:
      return 1;
    case TYPE.int:
      return 4;
    case TYPE.double:
    case TYPE.date:
    case TYPE.long:
    case TYPE.timestamp:
      return 8;
    case TYPE.objectId:
      return 12;
    case TYPE.decimal:
      return 16;
    case TYPE.string:
      return 4 + int32At(bytes, at);
    case TYPE.binData:
      return 5 + int32At(bytes, at);
    case TYPE.object:
    case TYPE.array:
      return terminatorOf(bytes, at, limit) + 1 - at;
    default:
      throw UNUSUAL;
  }
}

/** Where the value at `at` ends. */
export function afterValue(bytes: Buffer, type: number | undefined, at: number, limit: number): number {
  const end = at + sizeOf(bytes, type, at, limit);
  if (end < at || end > limit) throw UNUSUAL;
  return end;
}

/** The value from `at` to `end` as the driver decodes it. The value shares no memory with `bytes`. */
export function valueAt(bytes: Buffer, text: string, type: number, at: number, end: number): unknown {
  switch (type) {
    case TYPE.null:
      return null;
    case TYPE.int:
      return int32At(bytes, at);
    case TYPE.double:
      return bytes.readDoubleLE(at);
    case TYPE.bool:
      return booleanAt(bytes, at);
    case TYPE.string:
      return stringAt(bytes, text, at + 4, end - 1, end);
    case TYPE.date:
      return dateAt(bytes, at);
    case TYPE.objectId:
      return idAt(bytes, at);
    case TYPE.long:
      return new Long(int32At(bytes, at), int32At(bytes, at + 4));
    case TYPE.decimal:
      return new Decimal128(Buffer.from(bytes.subarray(at, end)));
  }
  return decodeValue(type, bytes.subarray(at, end));
}

const DOLLAR = 0x24;

/** Checks the undeclared element at `at` as the driver would, and gives where the element ends. */
export function afterUndeclared(bytes: Buffer, text: string, at: number, limit: number): number {
  // The driver may make a DBRef of a document that has such a name.
  if (bytes[at + 1] === DOLLAR) throw UNUSUAL;
  const type = bytes[at] as number;
  const start = afterName(bytes, at + 1, limit);
  const end = afterValue(bytes, type, start, limit);
  valueAt(bytes, text, type, start, end);
  return end;
}

/** The value of a document's top-level element, found without decoding the others. */
export function valueNamed(bytes: Buffer, text: string, name: Buffer): unknown {
  const last = bytes.length - 1;
  let value: unknown;
  for (let at = 4; at < last;) {
    const type = bytes[at] as number;
    const start = afterName(bytes, at + 1, last);
    const end = afterValue(bytes, type, start, last);
    const matches = start - at - 2 === name.length && name.compare(bytes, at + 1, start - 1) === 0;
    if (matches) value = valueAt(bytes, text, type, start, end);
    at = end;
  }
  return value;
}
