import { BSON, type DBRef } from 'mongodb';
import { InvalidStoredValueError } from '../errors/index.js';
import type { EntitySchema } from '../schema/index.js';
import { Mismatch } from './types/type-codec.js';
import { bsonTypeOf, type Doc } from './values.js';

/** The document that a value is from. Only its `_id` is read. */
export interface Origin {
  readonly schema: EntitySchema;
  readonly stored: Doc;
}

function showId(id: unknown): string {
  const printable =
    typeof id !== 'object' || ['ObjectId', 'Binary', 'Decimal128', 'Long'].includes(bsonTypeOf(id) ?? '');
  return printable ? String(id) : BSON.EJSON.stringify(id);
}

/** Turns a Mismatch into `INVALID_STORED_VALUE`, and passes any other error on. */
export function storedError(error: unknown, origin?: Origin): unknown {
  if (!(error instanceof Mismatch)) return error;
  const path = error.keys.join('.');
  if (origin === undefined) {
    return new InvalidStoredValueError({ path, problem: error.message });
  }
  const { schema, stored } = origin;
  // A converter's error may quote the value, and any value on the path may be a hidden one.
  const field = error.keys.length === 1 ? schema.byStored.get(path) : undefined;
  return new InvalidStoredValueError({
    model: schema.name,
    collection: schema.collection,
    id: stored._id,
    shownId: schema.id.hidden ? undefined : showId(stored._id),
    path,
    problem: error.message,
    cause: field?.hidden === false ? error.cause : undefined,
  });
}

/** The driver decodes a document with the keys `$ref` and `$id` as a DBRef, in which no field is where it belongs. */
export function refuseReference(schema: EntitySchema, stored: Doc): void {
  if (bsonTypeOf(stored) !== 'DBRef') return;
  const id: unknown = (stored as unknown as DBRef).fields._id;
  throw new InvalidStoredValueError({
    model: schema.name,
    collection: schema.collection,
    id,
    shownId: schema.id.hidden ? undefined : showId(id),
    path: '$ref',
    problem: 'must not stand beside "$id" at the top of a document, which the driver then takes for a reference',
  });
}
