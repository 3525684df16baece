import { createHash } from 'node:crypto';
import { BSON, type Document } from 'mongodb';
import { TacitError } from '../errors/index.js';
import type { EntitySchema } from '../schema/index.js';

// A cursor is base64url of: one version byte, a checksum, and the position as BSON. Version 1 has no `s`.
const VERSION = 2;
const CHECKSUM_BYTES = 12;

/** What a cursor belongs to. It is part of the checksum, so no other order takes the cursor. */
export interface Order {
  readonly schema: EntitySchema;
  readonly sort: Document;
  readonly collation: unknown;
}

export interface Position {
  /** The last item's sort values. */
  readonly values: readonly unknown[];
  /** Set where a collation ties even the ids: those of the documents at `values` that have been returned. */
  readonly seen?: readonly unknown[] | undefined;
}

export function encodeCursor(order: Order, { values, seen }: Position): string {
  const body = BSON.serialize(seen === undefined ? { v: values } : { v: values, s: seen });
  return Buffer.concat([Buffer.of(VERSION), checksum(VERSION, order, body), body]).toString('base64url');
}

/** The checksum has no secret, so the values must still be treated as a user's. */
export function decodeCursor(order: Order, cursor: unknown): Position {
  const bytes = Buffer.from(typeof cursor === 'string' ? cursor : '', 'base64url');
  const [version] = bytes;
  const body = bytes.subarray(1 + CHECKSUM_BYTES);
  // Node skips characters that are not base64, so the text is compared as well.
  const intact =
    (version === 1 || version === VERSION) &&
    bytes.toString('base64url') === cursor &&
    checksum(version, order, body).equals(bytes.subarray(1, 1 + CHECKSUM_BYTES));
  if (!intact) throw invalidCursor();

  let fields: Record<string, unknown>;
  try {
    fields = BSON.deserialize(body, { promoteLongs: false, bsonRegExp: true });
  } catch {
    throw invalidCursor();
  }
  const { v: values, s: seen } = fields;
  if (!Array.isArray(values) || !(seen === undefined || Array.isArray(seen))) throw invalidCursor();
  return { values, seen };
}

export function invalidCursor(): TacitError {
  return new TacitError(
    'INVALID_CURSOR',
    'The page cursor is damaged, or was made for another model or sort. ' +
      "Pass the previous page's `next` unchanged to the same query, or leave `after` out to start again.",
  );
}

/** Version 1 names the model by its class, which a minifier may call otherwise in each build. */
function checksum(version: number, { schema, sort, collation }: Order, body: Uint8Array): Buffer {
  const model = version === 1 ? schema.name : [version, schema.variant];
  const order = JSON.stringify([model, schema.collection, sort, collation]);
  return createHash('sha256').update(order).update(body).digest().subarray(0, CHECKSUM_BYTES);
}
