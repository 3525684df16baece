import type { ObjectId } from 'mongodb';
import { numericOf } from '../types/numbers.js';
import { isPattern, loadPattern, storePattern } from '../types/regexp.js';
import { bsonTypeOf, bytesOf, documentOf, isDate, isList } from '../values.js';

/** Text that is equal for stored values that `sameStored` takes to be equal, and seldom for others. */
export function fingerprint(stored: unknown): string {
  if (typeof stored === 'string') return JSON.stringify(stored);
  const number = numericOf(stored);
  if (number !== undefined) return String(typeof number === 'object' ? Number(number.toString()) : number);
  if (typeof stored !== 'object' || stored === null) return String(stored);
  if (isList(stored)) return `[${stored.map(fingerprint).join()}]`;
  const document = documentOf(stored);
  if (document !== undefined) {
    const keys = Object.keys(document).filter((key) => document[key] !== undefined);
    const entries = keys.sort().map((key) => `${key}:${fingerprint(document[key])}`);
    return `{${entries.join()}}`;
  }
  if (isDate(stored)) return `d${stored.getTime()}`;
  if (bsonTypeOf(stored) === 'ObjectId') return `o${(stored as ObjectId).toHexString()}`;
  if (isPattern(stored)) return patternPrint(stored);
  const bytes = bytesOf(stored);
  return bytes === undefined ? String(bsonTypeOf(stored)) : `b${Buffer.from(bytes).toString('base64')}`;
}

function patternPrint(value: Parameters<typeof loadPattern>[0]): string {
  try {
    const { pattern, options } = storePattern(loadPattern(value));
    return `/${pattern}/${options}`;
  } catch {
    return '/';
  }
}
