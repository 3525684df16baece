import type { Document } from 'mongodb';
import { crud } from '../gateway/index.js';
import { findSelected, notFound, type Selection } from './selection.js';
import { latest, type Store } from './store.js';

const IDS_PER_COMMAND = 1_000;

async function idsOf(store: Store, selection: Selection): Promise<unknown[]> {
  if (selection.filename === undefined) return [selection.id];
  const options = { ...latest(store), projection: { _id: 1 } };
  const found =
    selection.revision === undefined
      ? await crud.readAll(crud.findCommand(store.files, selection.filter, options))
      : [await findSelected(store, selection, options)];
  return found.flatMap((file): unknown[] => (file === null ? [] : [file._id]));
}

function oneOf(ids: readonly unknown[]): Document {
  return ids.length === 1 ? { $eq: ids[0] } : { $in: ids };
}

export async function renameFiles(store: Store, selection: Selection, filename: string): Promise<number> {
  let { filter } = selection;
  if (selection.revision !== undefined) filter = { ...filter, _id: oneOf(await idsOf(store, selection)) };
  const operation = '_id' in filter ? 'updateOne' : 'updateMany';
  const { matchedCount } = await crud.update(store.files, operation, filter, { $set: { filename } }, undefined);
  if (matchedCount === 0) throw notFound(store, selection);
  return matchedCount;
}

/** Documents go before their chunks, so that a crash leaves chunks to sweep and never a file with holes. */
export async function deleteFiles(store: Store, selection: Selection): Promise<number> {
  const ids = await idsOf(store, selection);
  let deleted = 0;
  for (let from = 0; from < ids.length; from += IDS_PER_COMMAND) {
    const group = oneOf(ids.slice(from, from + IDS_PER_COMMAND));
    const operation = ids.length === 1 ? 'deleteOne' : 'deleteMany';
    const { deletedCount } = await crud.remove(store.files, operation, { _id: group }, undefined);
    deleted += deletedCount;
    // In a transaction, NOT_FOUND can be caught only if it has changed nothing, so chunks with no file stay.
    if (deletedCount === 0 && store.scope !== undefined) continue;
    await crud.remove(store.chunks, 'deleteMany', { files_id: group }, undefined);
  }
  if (deleted === 0) throw notFound(store, selection);
  return deleted;
}
