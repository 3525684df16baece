import { Binary, BSON, type DBRef, Decimal128, Double, Int32 } from 'mongodb';
import { toBigInt, toDate, toObjectId, toUuid } from './casts.js';
import { isInt64, safeNumber } from './numbers.js';
import { isPattern, loadPattern, storePattern } from './regexp.js';
import { fingerprint } from '../diff/fingerprint.js';
import { LoadedSubdocument } from '../stamps.js';
import { type Elements, isContainer, printOfEncoded, storeElements } from './elements.js';
import { sameFreeForm } from '../diff/same-stored.js';
import type { TypeCodec } from './type-codec.js';
import {
  bsonTypeOf,
  bytesOf,
  type Doc,
  getOwn,
  isDate,
  isList,
  isMap,
  isPlain,
  READ_OPTIONS,
  setOwn,
  straysOf,
  subtypeOf,
} from '../values.js';
import { VALUE_SIZE, type Walk } from '../validation/walk.js';

const STORABLE = 'a plain object, an array, a primitive or a BSON value';

export function isPrototypeKey(key: string): boolean {
  return key === '__proto__' || key === 'constructor' || key === 'prototype';
}

/** For the rare types: DBRef, Code, Timestamp, MinKey and the like. */
function copyThroughBson(value: unknown): unknown {
  return BSON.deserialize(BSON.serialize({ value }), READ_OPTIONS).value;
}

function loadList(stored: unknown[], keepsBigInts: boolean): unknown[] {
  const items = stored.map((element) => {
    const item = load(element, keepsBigInts);
    if (isPlain(element)) LoadedSubdocument.set(item as Doc, element);
    return item;
  });
  LoadedSubdocument.set(items, stored);
  return items;
}

function load(stored: unknown, keepsBigInts: boolean): unknown {
  if (isInt64(stored)) {
    const exact = BigInt(stored.toString());
    return keepsBigInts ? exact : (safeNumber(exact) ?? exact);
  }
  if (typeof stored !== 'object' || stored === null) return stored;
  if (isList(stored)) return loadList(stored, keepsBigInts);
  if (isPlain(stored)) {
    // Spreading defines keys, so a `__proto__` key is copied and then assigned like any other.
    const copy = { ...stored };
    for (const key of Object.keys(copy)) {
      const item = copy[key];
      if (typeof item === 'object' || typeof item === 'bigint') copy[key] = load(item, keepsBigInts);
    }
    return copy;
  }
  if (isDate(stored)) return new Date(stored.getTime());
  const tag = bsonTypeOf(stored);
  if (tag === 'DBRef' || tag === 'Code') return copyThroughBson(stored);
  if (isPattern(stored)) return loadPattern(stored);
  const bytes = bytesOf(stored);
  if (bytes === undefined) return stored;
  const uuid = toUuid(stored);
  if (uuid !== undefined) return uuid;
  return subtypeOf(stored) === 0 ? Buffer.from(bytes) : new Binary(Buffer.from(bytes), subtypeOf(stored));
}

function storeBson(value: object, walk: Walk): unknown {
  const bytes = bytesOf(value);
  if (bytes !== undefined) {
    walk.size += bytes.length;
    return toUuid(value) ?? new Binary(Buffer.from(bytes), subtypeOf(value));
  }
  switch (bsonTypeOf(value)) {
    case undefined:
      return walk.expected(STORABLE, value);
    case 'ObjectId':
      return toObjectId(value);
    case 'Decimal128':
      return new Decimal128(Buffer.from((value as Decimal128).bytes));
    case 'Long':
      return toBigInt(value) ?? walk.expected('a 64-bit integer', value);
    case 'Int32':
      return new Int32((value as Int32).value);
    case 'Double':
      return new Double((value as Double).value);
    case 'DBRef':
      if (Object.keys(straysOf(value as DBRef)).length === 0) break;
      return walk.fail(
        'is a DBRef with a property that BSON would drop; edit its collection, oid, db or fields instead',
      );
  }
  try {
    const copy = copyThroughBson(value);
    walk.size += BSON.calculateObjectSize({ copy });
    return copy;
  } catch {
    return walk.expected("a value made with this driver's BSON classes", value);
  }
}

export const FREE_FORM_ELEMENTS: Elements = {
  inherits: true,
  isKept: sameFreeForm,
  same: sameFreeForm,
  printOfItem: (item) => (isContainer(item) ? printOfEncoded(FREE_FORM_CODEC, item) : fingerprint(item)),
  printOfStored: fingerprint,
  store(items, at, before, walk) {
    const item = items[at];
    const base = before === undefined && isContainer(item) ? walk.provenance?.baseOf(item) : undefined;
    const stored = store(item, before === undefined ? base : before, walk);
    if (base !== undefined) walk.provenance?.bases.set(stored, base);
    return stored;
  },
};

function storeDocument(value: Doc | Map<unknown, unknown>, before: unknown, walk: Walk): Doc {
  const stored: Doc = {};
  const plain = isPlain(value);
  const literal = walk.source === 'filter';
  const level = walk.open();
  for (const key of plain ? Object.keys(value) : value.keys()) {
    if (!walk.allowsKey(key, level)) continue;
    const item = plain ? value[key] : value.get(key);
    if (item === undefined && !literal) continue;
    walk.keys[level] = key;
    walk.size += key.length + VALUE_SIZE;
    if (literal && plain && isPrototypeKey(key)) walk.fail('is a prototype key');
    else setOwn(stored, key, store(item, isPlain(before) ? getOwn(before, key) : undefined, walk));
  }
  walk.depth = level;
  return stored;
}

function store(value: unknown, before: unknown, walk: Walk): unknown {
  if (before !== undefined && walk.tracks && sameFreeForm(value, before)) return before;
  switch (typeof value) {
    case 'string':
      walk.size += value.length;
      return value;
    case 'boolean':
      return value;
    case 'number':
      // Rules are off for a value that is only being written back as it was found.
      if (Number.isNaN(value) && (walk.rules || !walk.tracks)) return walk.expected('a number', value);
      return isInt64(before) && Number.isSafeInteger(value) ? BigInt(value) : value;
    case 'bigint':
      return toBigInt(value) ?? walk.expected('a 64-bit integer', value);
    case 'object':
      if (value === null) return null;
      if (isList(value)) return storeElements(value, before, walk, FREE_FORM_ELEMENTS);
      if (isPlain(value) || isMap(value)) return storeDocument(value, before, walk);
      if (isDate(value)) return toDate(value) ? new Date(value.getTime()) : walk.expected('a date', value);
      if (!isPattern(value)) return storeBson(value, walk);
      try {
        const pattern = storePattern(value);
        walk.size += pattern.pattern.length;
        return pattern;
      } catch {
        return walk.fail('must be a regular expression with no null character');
      }
    default:
      return walk.expected(STORABLE, value);
  }
}

/** Copies plain containers, so that an instance does not share them with its input. `store` checks the rest. */
function copy(value: unknown, walk: Walk): unknown {
  if (!isList(value) && !isPlain(value)) return value;
  const level = walk.open();
  const result = (isList(value) ? value.slice() : { ...value }) as Doc;
  for (const key of isList(value) ? value.keys() : Object.keys(value)) {
    walk.keys[level] = key;
    walk.size += VALUE_SIZE;
    if (typeof result[key] === 'object') result[key] = copy(result[key], walk);
  }
  walk.depth = level;
  return result;
}

/** For `Object` fields. An int64 loads as a number where that is exact. */
export const FREE_FORM_CODEC: TypeCodec = {
  load: (stored) => load(stored, false),
  same: sameFreeForm,
  cast: (value, walk) => (walk.copies ? copy(value, walk) : value),
  store,
};

/** For a converter's stored form, which must come back as it was given: a bigint as a bigint. */
export const EXACT_CODEC: TypeCodec = { ...FREE_FORM_CODEC, load: (stored) => load(stored, true) };
