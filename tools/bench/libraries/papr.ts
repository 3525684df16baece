import { type Document, MongoClient, type ObjectId } from 'mongodb';
import Papr, { schema, types } from 'papr';
import { byKind, declare, type Declarer } from '../documents.js';
import { ownerNameIn, ownerPipeline, type Store, transactionsOn } from './driver.js';
import { DATABASE, type Library, PLAIN_CONCERN } from './library.js';

type Model = Store & {
  findById(id: ObjectId): Promise<Document | null>;
  find(filter: Document, options: Document): Promise<Document[]>;
  aggregate(pipeline: Document[]): Promise<Document[]>;
};

const required = { required: true } as const;
const declarer: Declarer<unknown> = {
  string: types.string(required),
  number: types.number(required),
  date: types.date(required),
  objectId: types.objectId(required),
  bytes: types.binary(required),
  array: (item) => types.array(item, required),
  embedded: (fields) => types.object(fields, required),
};

/** Papr validates on the server. Its validators are not installed here, since the collections are shared. */
export async function connect(uri: string): Promise<Library> {
  const client = await MongoClient.connect(uri, { writeConcern: PLAIN_CONCERN });
  const papr = new Papr();
  papr.initialize(client.db(DATABASE));
  const models = byKind(
    (kind, sample) => papr.model(kind, schema(declare(sample, declarer)) as never) as unknown as Model,
  );
  return {
    create: (kind, data) => models[kind].insertOne(data),
    findById: (kind, id) => models[kind].findById(id),
    findOne: (kind, path, value) => models[kind].findOne({ [path]: value }),
    findAll: (kind, limit) => models[kind].find({}, { limit }),
    findOwnerName: async (id) => ownerNameIn(await models.linked.aggregate(ownerPipeline(id))),
    update: (kind, { _id }, path, value) =>
      models[kind].updateOne({ _id: _id as ObjectId }, { $set: { [path]: value } }),
    ...transactionsOn(client, models.account, models.small),
  };
}
