import { createHash } from 'node:crypto';
import { BSON } from 'mongodb';
import { TacitError } from '../errors/index.js';

// A cursor is base64url of: one version byte, a checksum, and the last item's sort values as BSON.
const VERSION = 1;
const CHECKSUM_BYTES = 12;

/** `order` names the model and the sort. It is part of the checksum, so no other order takes the cursor. */
export function encodeCursor(order: string, values: readonly unknown[]): string {
  const body = BSON.serialize({ v: values });
  return Buffer.concat([Buffer.of(VERSION), checksum(order, body), body]).toString('base64url');
}

/** The checksum has no secret, so the values must still be treated as a user's. */
export function decodeCursor(order: string, cursor: unknown): unknown[] {
  const bytes = Buffer.from(typeof cursor === 'string' ? cursor : '', 'base64url');
  const body = bytes.subarray(1 + CHECKSUM_BYTES);
  // Node skips characters that are not base64, so the text is compared as well.
  const intact =
    bytes[0] === VERSION &&
    bytes.toString('base64url') === cursor &&
    checksum(order, body).equals(bytes.subarray(1, 1 + CHECKSUM_BYTES));
  if (!intact) throw invalidCursor();

  let values: unknown;
  try {
    values = BSON.deserialize(body).v;
  } catch {
    throw invalidCursor();
  }
  if (!Array.isArray(values)) throw invalidCursor();
  return values;
}

export function invalidCursor(): TacitError {
  return new TacitError(
    'INVALID_CURSOR',
    'The page cursor is damaged, or was made for another model or sort. ' +
      "Pass the previous page's `next` unchanged to the same query, or leave `after` out to start again.",
  );
}

function checksum(order: string, body: Uint8Array): Buffer {
  return createHash('sha256').update(order).update(body).digest().subarray(0, CHECKSUM_BYTES);
}
