import { types } from 'node:util';
import type { Document } from 'mongodb';
import { isPlain, MAX_DEPTH } from '../codec/index.js';
import { TacitError } from '../errors/index.js';
import { COPY_MARK, Trusted } from './trusted.js';

const MAX_QUOTED = 80;

export function invalidFilter(message: string): TacitError {
  return new TacitError('INVALID_FILTER', message);
}

export function invalidUpdate(message: string): TacitError {
  return new TacitError('INVALID_UPDATE', message);
}

export function invalidArgument(message: string): TacitError {
  return new TacitError('INVALID_ARGUMENT', message);
}

/** Also true for objects from another realm, and for the bare ones that query-string parsers make. */
export const isPlainObject: (value: unknown) => value is Document = isPlain;

export function isRegExp(value: unknown): boolean {
  if (typeof value !== 'object' || value === null) return false;
  return types.isRegExp(value) || (value as { _bsontype?: unknown })._bsontype === 'BSONRegExp';
}

/** Whether BSON stores `value` as one value, and not as a document or an array. */
export function isAtom(value: unknown): boolean {
  if (typeof value !== 'object' || value === null) return true;
  if ('_bsontype' in value) return !isPlainObject(value);
  return types.isDate(value) || types.isUint8Array(value) || types.isRegExp(value);
}

export function isNumeric(value: unknown): boolean {
  if (typeof value !== 'object') return typeof value === 'number' || typeof value === 'bigint';
  return (
    isAtom(value) && ['Long', 'Decimal128', 'Double', 'Int32'].includes((value as Document | null)?._bsontype as string)
  );
}

export function hasOperatorKey(value: unknown): boolean {
  if (isAtom(value) || Array.isArray(value)) return false;
  const keys: unknown[] = value instanceof Map ? [...value.keys()] : Object.keys(value as object);
  return keys.some((key) => typeof key === 'string' && key.startsWith('$'));
}

/** Names what a value is without showing it, since it may be a secret. */
export function kindOf(value: unknown): string {
  if (value == null) return String(value);
  if (Array.isArray(value)) return 'an array';
  if (Trusted.is(value)) return 'trusted() syntax';
  if (isPlainObject(value)) return 'an object';
  if (typeof value !== 'object') return `a ${typeof value}`;
  return `an instance of ${value.constructor.name}`;
}

/** A key as messages show it. Keys can come from users, so they are cut short and escaped. */
export function quote(key: string): string {
  return JSON.stringify(key.length > MAX_QUOTED ? `${key.slice(0, MAX_QUOTED)}…` : key);
}

/** The keys of an object whose every key matters. `Object.keys` alone would drop a symbol's condition. */
export function keysOf(object: Document, subject: string): string[] {
  if (Object.getOwnPropertySymbols(object).length > 0) {
    throw invalidFilter(`${subject} has a symbol as a key. Name fields and operators with strings.`);
  }
  return Object.keys(object);
}

export function copiedTrusted(subject: string): TacitError {
  return invalidFilter(
    `${subject} holds a copy of a trusted() value, which does not survive spreading, cloning or JSON. ` +
      'Pass the value itself, or combine conditions with where().',
  );
}

export function checkDepth(depth: number, subject: string): void {
  if (depth > MAX_DEPTH) {
    throw invalidFilter(`${subject} is cyclic or nested over ${MAX_DEPTH} levels deep. Flatten it.`);
  }
}

/** Refuses what the driver would drop or turn into null on the way to the server. */
export function checkData(value: unknown, subject: string, depth = 0): void {
  if (value === undefined || typeof value === 'function' || typeof value === 'symbol') {
    throw invalidFilter(`${subject} holds ${kindOf(value)}, which MongoDB cannot represent. Give a value, or null.`);
  }
  if (isAtom(value)) return;
  checkDepth(depth, subject);
  if (Trusted.is(value)) {
    throw invalidFilter(
      `${subject} holds trusted() where a literal belongs. Put trusted() around the whole condition.`,
    );
  }
  if (Array.isArray(value) || value instanceof Map) {
    for (const item of value.values()) checkData(item, subject, depth + 1);
    return;
  }
  const plain = isPlainObject(value);
  for (const [key, item] of Object.entries(value as object)) {
    if (key === COPY_MARK) throw copiedTrusted(subject);
    if (key === '__proto__') throw invalidFilter(`${subject} holds the prototype key "__proto__". Remove it.`);
    // An instance has its unset optional fields as undefined properties.
    if (plain || item !== undefined) checkData(item, subject, depth + 1);
  }
}
