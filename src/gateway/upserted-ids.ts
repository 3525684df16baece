import { isMap } from 'node:util/types';
import type { Collection, Document, ObjectId } from 'mongodb';

/** Update operators, a replacement or a pipeline; undefined for an insert or a delete. */
type Change = Document | undefined;

/**
 * The server gives an upserted document a new `_id` each time, and a savepoint may send an upsert again. So once `run`
 * has upserted, its later calls get changes that insert the same `_id`. `changes` has one entry for each write of `run`.
 */
export function keepingUpsertedIds<Result>(
  changes: readonly Change[],
  run: (collection: Collection, options: Document, changes: readonly Change[]) => Promise<Result>,
): (collection: Collection, options: Document) => Promise<Result> {
  let withIds: readonly Change[] | undefined;
  return async (collection, options) => {
    const result = await run(collection, options, withIds ?? changes);
    const ids = withIds === undefined ? upsertedIdsIn(result as Document | null) : undefined;
    if (ids !== undefined) withIds = changes.map((change, position) => change && withId(change, ids[position]));
    return result;
  };
}

/** By the position of the write, from the result of a bulk write, an update or a `findAndModify`. */
function upsertedIdsIn(result: Document | null): Record<number, unknown> | undefined {
  const id: unknown = result?.upsertedId ?? (result?.lastErrorObject as Document | undefined)?.upserted;
  if (id !== undefined) return [id];
  return result?.upsertedCount > 0 ? (result?.upsertedIds as Record<number, unknown>) : undefined;
}

function withId(change: Document, _id: unknown): Document {
  // The server makes only ObjectIds. Any other id came from the program.
  if ((_id as ObjectId | undefined)?._bsontype !== 'ObjectId') return change;
  if (Array.isArray(change)) return [...(change as Document[]), { $set: { _id: { $ifNull: ['$_id', _id] } } }];
  if (!canTakeId(change)) return change;
  if (Object.keys(change)[0]?.startsWith('$') !== true) return { _id, ...change };
  if (!Object.values(change).every(canTakeId)) return change;
  return { ...change, $setOnInsert: { ...(change.$setOnInsert as Document | undefined), _id } };
}

/** A copy of a `Map`, or of an object that serializes itself, would not be stored as the original is. */
function canTakeId(fields: unknown): boolean {
  return typeof fields === 'object' && fields !== null && !isMap(fields) && !('toBSON' in fields || '_id' in fields);
}
