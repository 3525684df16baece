import { BSON, type Document } from 'mongodb';
import { READ_OPTIONS } from '../values.js';

/**
 * A document's BSON as a Latin-1 string. The driver's bytes are a view that would keep the whole batch in memory, and a
 * string is a cheaper copy than a Buffer, to make, to keep and to collect.
 */
export type Packed = string;

const UNCHECKED = { ...READ_OPTIONS, validation: { utf8: false } };

export function pack(bytes: Buffer): Packed {
  return bytes.toString('latin1');
}

/** The document as the driver decodes it. `checksUtf8` is the client's `enableUtf8Validation`. */
export function unpack(packed: Packed, checksUtf8 = false): Document {
  return BSON.deserialize(Buffer.from(packed, 'latin1'), checksUtf8 ? READ_OPTIONS : UNCHECKED);
}

/** Has the driver decode one value, from a copy of its bytes. */
export function decodeValue(type: number, bytes: Buffer): unknown {
  // A document that holds just this value, under an empty name.
  const single = Buffer.allocUnsafe(bytes.length + 7);
  single.writeInt32LE(single.length);
  single[4] = type;
  single[5] = single[single.length - 1] = 0;
  single.set(bytes, 6);
  return BSON.deserialize(single, READ_OPTIONS)[''];
}

/** The subdocument or array that starts at `at`. */
export function unpackPart(packed: Packed, at: number, isArray: boolean): unknown {
  const size = Buffer.from(packed.slice(at, at + 4), 'latin1').readInt32LE();
  const type = isArray ? BSON.BSONType.array : BSON.BSONType.object;
  return decodeValue(type, Buffer.from(packed.slice(at, at + size), 'latin1'));
}
