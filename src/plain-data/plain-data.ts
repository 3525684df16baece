import { types } from 'node:util';
import { Binary, BSON, type Document, type Long } from 'mongodb';
import { TacitError } from '../errors/index.js';
import { bsonTypeOf, isPlain } from '../codec/index.js';

/** How the errors speak of a value that is stored as plain data. */
export interface PlainDataUse {
  readonly name: string;
  /** What would go wrong if a value that is not plain were stored. */
  readonly harm: string;
  readonly remedyForSize: string;
}

/** Both leave room for the envelope, within MongoDB's 16 MiB and 100 levels. */
const MAX_BYTES = 15 * 1024 * 1024;
const MAX_DEPTH = 90;

const KEPT_AS_IS: readonly unknown[] = ['ObjectId', 'Decimal128', 'Timestamp'];
const LONE_SURROGATE = /\p{Surrogate}/u;
/** What the server or the driver would take for syntax, and the escape character itself. */
const SPECIAL = /[%$.\0]|^_(?=bsontype$)/g;
const ESCAPED = /%([0-9A-F]{2})/g;

function escapeKey(key: string): string {
  return key.replace(SPECIAL, (char) => `%${char.charCodeAt(0).toString(16).toUpperCase().padStart(2, '0')}`);
}

function unescapeKey(key: string): string {
  return key.replace(ESCAPED, (_, code: string) => String.fromCharCode(parseInt(code, 16)));
}

function tooLarge({ name, remedyForSize }: PlainDataUse): TacitError {
  return new TacitError('INVALID_ARGUMENT', `The ${name} is larger than 15 MiB. ${remedyForSize}`);
}

class Encoder {
  readonly #use: PlainDataUse;
  readonly #path: (string | number)[];
  /** A lower bound on the size, which ends the walk of a huge payload early. */
  #bytes = 0;

  constructor(use: PlainDataUse) {
    this.#use = use;
    this.#path = [use.name];
  }

  encode(value: unknown): unknown {
    if ((this.#bytes += typeof value === 'string' ? value.length + 2 : 2) > MAX_BYTES) throw tooLarge(this.#use);
    switch (typeof value) {
      case 'boolean':
      case 'number':
        return value;
      case 'string':
        return LONE_SURROGATE.test(value) ? this.#refuse('is a string with half a surrogate pair') : value;
      case 'bigint':
        return BigInt.asIntN(64, value) === value ? value : this.#refuse('is a bigint beyond 64 bits');
      case 'object':
        return value === null ? null : this.#object(value);
      default:
        return this.#refuse(value === undefined ? 'is undefined in an array' : `is a ${typeof value}`);
    }
  }

  #object(value: object): unknown {
    if (Array.isArray(value)) return Array.from(value, (item, index) => this.#child(index, item));
    if (isPlain(value)) {
      const entries = Object.entries(value).filter(([, item]) => item !== undefined);
      return Object.fromEntries(entries.map(([key, item]) => [escapeKey(key), this.#child(key, item)]));
    }
    if (types.isDate(value))
      return Number.isNaN(value.getTime()) ? this.#refuse('is an invalid date') : new Date(value);
    if (types.isUint8Array(value)) {
      if ((this.#bytes += value.length) > MAX_BYTES) throw tooLarge(this.#use);
      return Buffer.from(value);
    }
    const { _bsontype: tag, sub_type: subtype } = value as Document;
    if (KEPT_AS_IS.includes(tag) || (tag === 'Binary' && subtype !== Binary.SUBTYPE_DEFAULT)) return value;
    return this.#refuse(`is an instance of ${value.constructor?.name ?? 'a class'}`);
  }

  #child(key: string | number, value: unknown): unknown {
    if (this.#path.length > MAX_DEPTH) this.#refuse(`refers to itself, or is nested over ${MAX_DEPTH} deep`);
    if (typeof key === 'string' && LONE_SURROGATE.test(key)) this.#refuse('has a key with half a surrogate pair');
    this.#path.push(key);
    const encoded = this.encode(value);
    this.#path.pop();
    return encoded;
  }

  #refuse(what: string): never {
    throw new TacitError(
      'INVALID_ARGUMENT',
      `${this.#path.slice(0, 8).join('.')} ${what}, so ${this.#use.harm}. Use plain ` +
        'objects, arrays, strings, numbers, booleans, null, bigints, Dates, Buffers, ObjectIds, UUIDs and Decimal128s; ' +
        'for a model instance, its id or its toJSON().',
    );
  }
}

/** A copy of `value` in its stored form. Throws unless `decodePlainData` would give it back. */
export function encodePlainData(value: unknown, use: PlainDataUse): unknown {
  if (value === undefined) return undefined;
  const encoded = new Encoder(use).encode(value);
  if (BSON.calculateObjectSize({ encoded }) > MAX_BYTES) throw tooLarge(use);
  return encoded;
}

/** A fresh copy each time, so that one reader's edits do not reach the next. */
export function decodePlainData(stored: unknown): unknown {
  if (typeof stored !== 'object' || stored === null) return stored;
  if (Array.isArray(stored)) return stored.map(decodePlainData);
  if (isPlain(stored)) {
    return Object.fromEntries(Object.entries(stored).map(([key, item]) => [unescapeKey(key), decodePlainData(item)]));
  }
  if (types.isDate(stored)) return new Date(stored);
  if ((stored as Document)._bsontype === 'Long') return (stored as Long).toBigInt();
  const binary = bsonTypeOf(stored) === 'Binary' ? (stored as Binary) : undefined;
  return binary?.sub_type === Binary.SUBTYPE_DEFAULT ? Buffer.from(binary.value()) : stored;
}
