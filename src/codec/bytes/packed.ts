import { BSON, type Document } from 'mongodb';
import { READ_OPTIONS } from '../values.js';

/**
 * A copy of a document's BSON, outside the JavaScript heap. The driver's bytes are a view that would keep the whole batch
 * in memory; a copy keeps at most one 8 KB slab of Node's pool.
 */
export type Packed = Buffer;

export function isPacked(value: unknown): value is Packed {
  return ArrayBuffer.isView(value);
}

const UNCHECKED = { ...READ_OPTIONS, validation: { utf8: false } };

export function pack(bytes: Buffer): Packed {
  const packed = Buffer.allocUnsafe(bytes.length);
  packed.set(bytes);
  return packed;
}

/** The document as the driver decodes it. `checksUtf8` is the client's `enableUtf8Validation`. */
export function unpack(packed: Packed, checksUtf8 = false): Document {
  return BSON.deserialize(packed, checksUtf8 ? READ_OPTIONS : UNCHECKED);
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
  const type = isArray ? BSON.BSONType.array : BSON.BSONType.object;
  return decodeValue(type, packed.subarray(at, at + packed.readInt32LE(at)));
}
