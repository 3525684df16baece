import type { ClientSession, Collection, Document, IndexSpecification, UpdateResult } from 'mongodb';
import type { RawCollection } from 'tacit-odm';
import { z } from 'zod';
import type { CollectionEntity } from '../entities.js';
import { concerns, document, documents } from '../format.js';
import { type Actions, actionsOn, cursor, passed } from './define.js';

const action = actionsOn<CollectionEntity>();

function raw({ db, name, database, concerns }: CollectionEntity): RawCollection {
  return db.collection(name, { database, ...concerns });
}

function native(
  { db, name, database, concerns }: CollectionEntity,
  fn: (collection: Collection, session: ClientSession) => Promise<unknown>,
): Promise<unknown> {
  return db.native((session) => fn(db.client.db(database).collection(name, concerns), session));
}

/** In the format, an update that upserted nothing has no `upsertedId`. */
async function updated(result: Promise<UpdateResult>): Promise<Document> {
  const { upsertedId, ...counts } = await result;
  return upsertedId === null ? counts : { ...counts, upsertedId };
}

const filter = document;
const update = z.union([document, documents]);
const returnDocument = z
  .string()
  .toLowerCase()
  .pipe(z.enum(['before', 'after']))
  .optional();
const COMMON = { ...concerns.shape, ...passed('comment', 'maxTimeMS', 'timeoutMS') };
const INSERT = { ...COMMON, ...passed('bypassDocumentValidation') };
const MATCH = { ...COMMON, ...passed('collation', 'hint', 'let') };
const REPLACE = { ...MATCH, ...passed('upsert', 'sort', 'bypassDocumentValidation') };
const UPDATE = { ...REPLACE, ...passed('arrayFilters') };
const FIND = { ...MATCH, ...passed('projection', 'sort', 'skip', 'min', 'max', 'returnKey', 'showRecordId') };
export const AGGREGATE = { ...MATCH, ...passed('batchSize', 'allowDiskUse', 'bypassDocumentValidation') };

const CHANGE = { filter, ...passed('collation', 'hint', 'upsert', 'sort') };
const request = z.union([
  z.strictObject({ insertOne: z.strictObject({ document }).transform((one) => ({ document: { ...one.document } })) }),
  z.strictObject({ replaceOne: z.strictObject({ ...CHANGE, replacement: document }) }),
  z.strictObject({ updateOne: z.strictObject({ ...CHANGE, update, ...passed('arrayFilters') }) }),
  z.strictObject({ updateMany: z.strictObject({ ...CHANGE, update, ...passed('arrayFilters') }) }),
  z.strictObject({ deleteOne: z.strictObject({ filter, ...passed('collation', 'hint') }) }),
  z.strictObject({ deleteMany: z.strictObject({ filter, ...passed('collation', 'hint') }) }),
]);

export const COLLECTION_ACTIONS: Actions<CollectionEntity> = {
  find: cursor(
    action(
      { filter: filter.optional(), ...FIND, ...passed('limit', 'batchSize', 'allowDiskUse') },
      (on, { filter, ...rest }) => raw(on).find(filter, rest).toArray(),
    ),
  ),
  findOne: action({ filter, ...FIND }, (on, { filter, ...rest }) => raw(on).findOne(filter, rest)),
  aggregate: cursor(
    action({ pipeline: documents, ...AGGREGATE }, (on, { pipeline, ...rest }) =>
      raw(on).aggregate(pipeline, rest).toArray(),
    ),
  ),
  distinct: action({ fieldName: z.string(), filter, ...MATCH }, (on, { fieldName, filter, ...rest }) =>
    raw(on).distinct(fieldName, filter, rest),
  ),
  countDocuments: action({ filter, ...MATCH, ...passed('skip', 'limit') }, (on, { filter, ...rest }) =>
    raw(on).countDocuments(filter, rest),
  ),
  estimatedDocumentCount: action(COMMON, (on, options) => raw(on).estimatedDocumentCount(options)),
  count: action({ filter, ...passed('skip', 'limit', 'collation', 'hint') }, async (on, { filter, ...rest }) => {
    const reply = await on.db.command({ count: on.name, query: filter, ...rest }, { database: on.database });
    return reply.n as number;
  }),

  // Documents are copied, since the driver gives them an `_id` and a callback may run again.
  insertOne: action({ document, ...INSERT }, (on, { document, ...rest }) => raw(on).insertOne({ ...document }, rest)),
  insertMany: action({ documents, ...INSERT, ...passed('ordered') }, (on, { documents, ...rest }) =>
    raw(on).insertMany(
      documents.map((one) => ({ ...one })),
      rest,
    ),
  ),
  updateOne: action({ filter, update, ...UPDATE }, (on, { filter, update, ...rest }) =>
    updated(raw(on).updateOne(filter, update, rest)),
  ),
  updateMany: action({ filter, update, ...UPDATE }, (on, { filter, update, ...rest }) =>
    updated(raw(on).updateMany(filter, update, rest)),
  ),
  replaceOne: action({ filter, replacement: document, ...REPLACE }, (on, { filter, replacement, ...rest }) =>
    updated(raw(on).replaceOne(filter, replacement, rest)),
  ),
  deleteOne: action({ filter, ...MATCH }, (on, { filter, ...rest }) => raw(on).deleteOne(filter, rest)),
  deleteMany: action({ filter, ...MATCH }, (on, { filter, ...rest }) => raw(on).deleteMany(filter, rest)),
  findOneAndUpdate: action(
    { filter, update, returnDocument, ...UPDATE, ...passed('projection') },
    (on, { filter, update, ...rest }) => raw(on).findOneAndUpdate(filter, update, rest),
  ),
  findOneAndReplace: action(
    { filter, replacement: document, returnDocument, ...REPLACE, ...passed('projection') },
    (on, { filter, replacement, ...rest }) => raw(on).findOneAndReplace(filter, replacement, rest),
  ),
  findOneAndDelete: action({ filter, ...MATCH, ...passed('projection', 'sort') }, (on, { filter, ...rest }) =>
    raw(on).findOneAndDelete(filter, rest),
  ),
  bulkWrite: action(
    { requests: z.array(request), ...INSERT, ...passed('ordered', 'let') },
    (on, { requests, ...rest }) => raw(on).bulkWrite(requests, rest),
  ),

  createIndex: action({ keys: document, ...passed('name', 'unique', 'sparse', 'maxTimeMS') }, (on, { keys, ...rest }) =>
    native(on, (collection, session) => collection.createIndex(keys as IndexSpecification, { ...rest, session })),
  ),
  dropIndex: action({ name: z.string() }, (on, { name }) =>
    native(on, (collection, session) => collection.dropIndex(name, { session })),
  ),
  listIndexes: cursor(
    action(passed('batchSize'), (on, options) =>
      native(on, (collection, session) => collection.listIndexes({ ...options, session }).toArray()),
    ),
  ),
};
