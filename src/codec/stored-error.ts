import { BSON } from 'mongodb';
import { TacitError } from '../errors/index.js';
import type { EntitySchema } from '../schema/index.js';
import { Mismatch } from './types/type-codec.js';
import { bsonTypeOf, type Doc } from './values.js';

const REMEDY = "Correct the stored data, or change the field's declaration to fit it.";

function showId(id: unknown): string {
  const printable =
    typeof id !== 'object' || ['ObjectId', 'Binary', 'Decimal128', 'Long'].includes(bsonTypeOf(id) ?? '');
  return printable ? String(id) : BSON.EJSON.stringify(id);
}

/** Turns a Mismatch into `INVALID_STORED_VALUE`, and passes any other error on. */
export function storedError(error: unknown, origin?: { schema: EntitySchema; stored: Doc }): unknown {
  if (!(error instanceof Mismatch)) return error;
  const path = error.keys.join('.');
  if (origin === undefined) {
    return new TacitError(
      'INVALID_STORED_VALUE',
      `A stored value${path && ` at "${path}"`} ${error.message}. ${REMEDY}`,
    );
  }
  const { schema, stored } = origin;
  const id = schema.id.hidden ? '(hidden)' : showId(stored._id);
  // A converter's error may quote the value, and any value on the path may be a hidden one.
  const field = error.keys.length === 1 ? schema.byStored.get(path) : undefined;
  return new TacitError(
    'INVALID_STORED_VALUE',
    `${schema.name} cannot load the document ${id} of the collection "${schema.collection}": ` +
      `"${path}" ${error.message}. ${REMEDY}`,
    { cause: field?.hidden === false ? error.cause : undefined },
  );
}
