import { types } from 'node:util';
import type { Document } from 'mongodb';
import { isNumeric, isPlainObject } from './values.js';

// A sort orders values of different types by their type, but a range operator matches one type only.

/** The types in the order of a sort. Missing values sort with null, and an array sorts as one of its elements. */
const TYPE_ORDER = [
  ['minKey'],
  ['null'],
  ['number'],
  ['string', 'symbol'],
  ['object'],
  ['binData'],
  ['objectId'],
  ['bool'],
  ['date'],
  ['timestamp'],
  ['regex', 'dbPointer', 'javascript', 'javascriptWithScope', 'maxKey'],
] as const;

type TypeName = (typeof TYPE_ORDER)[number][number];

const BSON_TYPES = new Map<unknown, TypeName>([
  ['MinKey', 'minKey'],
  ['Binary', 'binData'],
  ['ObjectId', 'objectId'],
  ['Timestamp', 'timestamp'],
  ['MaxKey', 'maxKey'],
]);

/** Whether `value` would reach the server as it came from there. JavaScript puts an object's numeric keys first. */
function survivesDecoding(value: unknown): boolean {
  if (types.isDate(value)) return !Number.isNaN(value.getTime());
  if (Array.isArray(value)) return value.every(survivesDecoding);
  if (!isPlainObject(value)) return true;
  const keys = Object.keys(value);
  return !(keys.length > 1 && /^\d+$/.test(keys[0] as string)) && Object.values(value).every(survivesDecoding);
}

/** The type of a value that a range can start from; undefined for any other value. */
export function orderedTypeOf(value: unknown): TypeName | undefined {
  if (value === null) return 'null';
  if (typeof value === 'string') return 'string';
  if (typeof value === 'boolean') return 'bool';
  if (isNumeric(value)) return 'number';
  if (typeof value !== 'object' || !survivesDecoding(value)) return undefined;
  if (types.isDate(value)) return 'date';
  return isPlainObject(value) ? 'object' : BSON_TYPES.get((value as Document)._bsontype);
}

/** The conditions, of which a value meets one if it has a later type than `value`. NaN is before every other number. */
function laterTypes(value: unknown): Document[] {
  const type = orderedTypeOf(value);
  if (type === 'maxKey') return [];
  const later = TYPE_ORDER.slice(TYPE_ORDER.findIndex((names) => names[0] === type) + 1).flat();
  const isNaN = type === 'number' && String(value) === 'NaN';
  return isNaN ? [{ $gte: -Infinity }, { $type: later }] : [{ $type: later }];
}

/** Filters, of which a document matches one if its value at `path` sorts after `value`. */
export function beyond(path: string, direction: 1 | -1, value: unknown): Document[] {
  const later = laterTypes(value).map((condition) => ({ [path]: condition }));
  if (direction === 1) return value === null ? later : [{ [path]: { $gt: value } }, ...later];
  // The complement takes in null, missing values and the earlier types, and is still one range of an index.
  return [{ [path]: { $not: { $gte: value } }, ...(later.length > 0 && { $nor: later }) }];
}
