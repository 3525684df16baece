import type { Collection, Document } from 'mongodb';
import { bsonTypeOf, isPlain, READ_OPTIONS, subtypeOf } from '../../codec/index.js';
import { Progress } from '../progress.js';

const BATCH_SIZE = 1_000;
const UUID_SUBTYPE = 4;

/** Gives `visit` every document, or a random `sample` of them, decoded as for a model. Resolves to their number. */
export async function scan(
  collection: Collection,
  sample: number | undefined,
  visit: (document: Document) => void,
): Promise<number> {
  const estimate = await collection.estimatedDocumentCount();
  const options = { ...READ_OPTIONS, batchSize: BATCH_SIZE, allowDiskUse: true };
  const isSampled = sample !== undefined && sample < estimate;
  const cursor = isSampled
    ? collection.aggregate([{ $sample: { size: sample } }], options)
    : collection.find({}, options);
  const progress = new Progress(collection.collectionName, isSampled ? sample : estimate);
  let count = 0;
  for await (const document of cursor) {
    visit(document);
    count++;
    progress.advance();
  }
  progress.finish();
  return count;
}

/** A stored value's type, in MongoDB's words, and more finely where only some values of a type load. */
export function storedTypeOf(value: unknown): string {
  if (value === null || value === undefined) return String(value);
  if (typeof value === 'number') return Number.isSafeInteger(value) ? 'int' : Number.isNaN(value) ? 'NaN' : 'double';
  if (typeof value !== 'object') return typeof value === 'boolean' ? 'bool' : typeof value;
  if (Array.isArray(value)) return 'array';
  if (value instanceof Date) return Number.isNaN(value.getTime()) ? 'date out of range' : 'date';
  if (isPlain(value)) return 'object';
  const type = bsonTypeOf(value) ?? 'unknown';
  const text = (): string => (value as { toString(): string }).toString();
  if (type === 'Long') return Number.isSafeInteger(Number(text())) ? 'long' : 'long over 53 bits';
  if (type === 'Decimal128') return text() === 'NaN' ? 'NaN' : 'decimal';
  if (type === 'Binary') {
    const isUuid = subtypeOf(value) === UUID_SUBTYPE && (value as { length(): number }).length() === 16;
    return isUuid ? 'uuid' : 'binData';
  }
  return type === 'BSONRegExp' ? 'regex' : type === 'DBRef' ? type : type.charAt(0).toLowerCase() + type.slice(1);
}
