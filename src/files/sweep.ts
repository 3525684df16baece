import { type Document, ObjectId } from 'mongodb';
import { bsonTypeOf } from '../codec/index.js';
import { DuplicateKeyError } from '../errors/index.js';
import { aggregateCommand, crud, documentKey, Stream } from '../gateway/index.js';
import { createUsingEntry } from '../repository/index.js';
import { transact } from '../transaction/index.js';
import { latest, type Store } from './store.js';

/** How many uploads of this process are writing under each id. */
const underWay = new Map<string, number>();

/** Keeps this process's sweeps away from an upload, until the function returned is called. */
export function protect({ files }: Store, id: unknown): () => void {
  const key = documentKey(files, id);
  underWay.set(key, (underWay.get(key) ?? 0) + 1);
  return () => {
    const left = (underWay.get(key) ?? 1) - 1;
    if (left === 0) underWay.delete(key);
    else underWay.set(key, left);
  };
}

/** Removes the chunks that have no file, and gives their number. */
export async function sweep(store: Store, olderThanMS: number): Promise<number> {
  const { files, chunks } = store;
  const cutoff = Date.now() - olderThanMS;
  const pipeline = [
    { $sort: { files_id: 1 } },
    { $group: { _id: '$files_id' } },
    {
      $lookup: { from: files.namespace.collection.collectionName, localField: '_id', foreignField: '_id', as: 'files' },
    },
    { $match: { _id: { $ne: null }, files: { $size: 0 } } },
  ];
  const orphans = new Stream<Document>({
    start: () => aggregateCommand(chunks, pipeline, { ...latest(store), allowDiskUse: true }),
    convert: (documents) => documents,
  });
  let removed = 0;
  for await (const orphan of orphans) {
    const id: unknown = orphan._id;
    if (underWay.has(documentKey(files, id))) continue;
    const options = { ...latest(store), sort: { n: -1 }, projection: { _id: 1 } };
    const last = (await crud.findOne(chunks, { files_id: { $eq: id } }, options))?._id as ObjectId;
    if (bsonTypeOf(last) !== 'ObjectId' || last.getTimestamp().getTime() > cutoff) continue;
    if (!(await condemn(store, id, last))) continue;
    // A new upload may take the id from now on; its chunks are younger.
    const younger = ObjectId.createFromTime(last.getTimestamp().getTime() / 1000 + 1);
    const rest = await crud.remove(chunks, 'deleteMany', { files_id: { $eq: id }, _id: { $lt: younger } }, undefined);
    removed += 1 + rest.deletedCount;
  }
  return removed;
}

/**
 * Removes one chunk while holding the file's id. An upload that wakes up in another process either stores its document
 * first, and keeps all its chunks, or stores it afterwards, counts one too few and fails.
 */
async function condemn({ connection, files, chunks }: Store, id: unknown, chunk: ObjectId): Promise<boolean> {
  const removeChunk = async (): Promise<boolean> =>
    (await crud.remove(chunks, 'deleteOne', { _id: chunk }, undefined)).deletedCount === 1;
  if (connection.deployment.kind === 'standalone') {
    return (await crud.findOne(files, { _id: { $eq: id } }, undefined)) === null && (await removeChunk());
  }
  const holdingId = async (): Promise<boolean> => {
    await crud.insertOne(files, { _id: id }, undefined);
    await crud.remove(files, 'deleteOne', { _id: { $eq: id } }, undefined);
    return await removeChunk();
  };
  try {
    return await transact(connection, holdingId, { readPreference: 'primary', retries: Infinity }, createUsingEntry);
  } catch (error) {
    if (error instanceof DuplicateKeyError) return false;
    throw error;
  }
}
