import { BSON, type ObjectId } from 'mongodb';
import { compareNumeric, numericOf } from '../types/numbers.js';
import { isPattern, samePattern } from '../types/regexp.js';
import { bsonTypeOf, bytesOf, type Doc, documentOf, getOwn, isDate, isList, isMap, subtypeOf } from '../values.js';

function sameLists(a: readonly unknown[], b: readonly unknown[], exactDecimals: boolean): boolean {
  if (a.length !== b.length) return false;
  for (let i = 0; i < a.length; i++) if (!same(a[i], b[i], exactDecimals)) return false;
  return true;
}

/** A key that holds undefined counts as absent. */
function sameDocuments(a: Doc, b: Doc, exactDecimals: boolean): boolean {
  let unmatched = 0;
  for (const key of Object.keys(a)) {
    const value = a[key];
    if (value === undefined) continue;
    if (!same(value, getOwn(b, key), exactDecimals)) return false;
    unmatched++;
  }
  for (const key of Object.keys(b)) if (b[key] !== undefined) unmatched--;
  return unmatched === 0;
}

function asDocument(value: unknown): Doc | undefined {
  if (!isMap(value)) return documentOf(value);
  return [...value.keys()].every((key) => typeof key === 'string') ? (Object.fromEntries(value) as Doc) : undefined;
}

function sameSerialized(a: unknown, b: unknown): boolean {
  try {
    return Buffer.compare(BSON.serialize({ value: a }), BSON.serialize({ value: b })) === 0;
  } catch {
    return false;
  }
}

function same(a: unknown, b: unknown, exactDecimals: boolean): boolean {
  if (a === b) return true;
  if (a === undefined || a === null || b === undefined || b === null || typeof a === 'string') return false;
  if (isList(a)) return isList(b) && sameLists(a, b, exactDecimals);

  const tag = bsonTypeOf(a);
  if (tag === 'ObjectId') return bsonTypeOf(b) === tag && (a as ObjectId).equals(b as ObjectId);
  const number = numericOf(a);
  if (number !== undefined) {
    const other = numericOf(b);
    if (other === undefined) return false;
    if (exactDecimals && (typeof number === 'object' || typeof other === 'object'))
      return typeof number === typeof other && number.toString() === other.toString();
    return compareNumeric(number, other) === 0;
  }
  const document = asDocument(a);
  if (document !== undefined) {
    const other = asDocument(b);
    return other !== undefined && sameDocuments(document, other, exactDecimals);
  }
  if (isDate(a)) return isDate(b) && Object.is(a.getTime(), b.getTime());
  const bytes = bytesOf(a);
  if (bytes !== undefined) {
    const other = bytesOf(b);
    return other !== undefined && subtypeOf(a) === subtypeOf(b) && Buffer.compare(bytes, other) === 0;
  }
  if (isPattern(a)) return isPattern(b) && samePattern(a, b);
  return tag !== undefined && tag === bsonTypeOf(b) && sameSerialized(a, b);
}

/** BSON value equality: numbers of any type by value, and documents in any key order. */
export function sameStored(a: unknown, b: unknown): boolean {
  return same(a, b, false);
}

/** As `sameStored`, but a decimal equals only a decimal with the same digits: a free-form field shows the difference. */
export function sameFreeForm(a: unknown, b: unknown): boolean {
  return same(a, b, true);
}
