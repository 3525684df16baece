import { BSON, type Document } from 'mongodb';
import { bsonTypeOf, isPlain } from '../../codec/index.js';
import { TacitError } from '../../errors/index.js';
import type { EntitySchema } from '../../schema/index.js';

const MAX_COMMAND_BYTES = 16 * 1024 * 1024;
/** More than BSON takes for any value's frame, with an array's position as its key. */
const FRAME_BYTES = 32;
const MAX_BYTES_OF_CHARACTER = 3;

/** At least the size of `value` as BSON, and far cheaper to find. Infinity if a part is of a type that varies in size. */
function sizeAtMost(value: unknown): number {
  let size = FRAME_BYTES;
  if (typeof value === 'string') return size + value.length * MAX_BYTES_OF_CHARACTER;
  if (typeof value !== 'object' || value === null) return size;
  if (Array.isArray(value)) for (const item of value) size += sizeAtMost(item);
  else if (isPlain(value))
    for (const key in value) size += key.length * MAX_BYTES_OF_CHARACTER + sizeAtMost(value[key]);
  else if (!(value instanceof Date) && bsonTypeOf(value) !== 'ObjectId') return Infinity;
  return size;
}

/** A guard repeats what it guards, so a command can be too large though the document is not. */
export function assertFitsInCommand(schema: EntitySchema, filter: Document, update: unknown): void {
  const command = { filter, update };
  if (sizeAtMost(command) <= MAX_COMMAND_BYTES || BSON.calculateObjectSize(command) <= MAX_COMMAND_BYTES) return;
  throw new TacitError(
    'INVALID_ARGUMENT',
    `The old and the new values of this save of a ${schema.name} exceed MongoDB's limit of 16 MB for a command, so ` +
      'nothing was written. Save in smaller steps, or set the field with updateOne.',
  );
}
