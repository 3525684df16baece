import { BSON, type Document } from 'mongodb';
import { READ_OPTIONS } from '../values.js';

/**
 * A document's BSON as a Latin-1 string. The driver's bytes are a view that would keep the whole batch in memory, and a
 * string is a cheaper copy than a Buffer, to make, to keep and to collect.
 */
export type Packed = string;

export function pack(bytes: Buffer): Packed {
  return bytes.toString('latin1');
}

/** The document as the driver decodes it. `checksUtf8` is the client's `enableUtf8Validation`. */
export function unpack(packed: Packed, checksUtf8 = false): Document {
  return BSON.deserialize(Buffer.from(packed, 'latin1'), { ...READ_OPTIONS, validation: { utf8: checksUtf8 } });
}
