import { type ClientSession, type Collection, type Document, MongoClient, type ObjectId } from 'mongodb';
import { byKind } from '../documents.js';
import { DATABASE, type Library, PLAIN_CONCERN, TRANSACTION_OPTIONS } from './library.js';

/** Papr's models have the driver's methods, so both run this code. */
export type Store = Pick<Collection, 'insertOne' | 'insertMany' | 'findOne' | 'updateOne'>;

export function ownerPipeline(id: ObjectId): Document[] {
  return [
    { $match: { field_fk: id } },
    { $lookup: { from: 'owner', localField: 'field_fk', foreignField: '_id', as: 'owner' } },
  ];
}

export function ownerNameIn([found]: Document[]): unknown {
  return (found?.owner as Document[] | undefined)?.[0]?.name;
}

export function transactionsOn(
  client: MongoClient,
  accounts: Store,
  small: Store,
): Pick<Library, 'transfers' | 'batches'> {
  const transaction = (work: (session: ClientSession) => Promise<unknown>): Promise<unknown> =>
    client.withSession((session) => session.withTransaction(work, TRANSACTION_OPTIONS));

  async function move(from: ObjectId, to: ObjectId, session: ClientSession): Promise<void> {
    const sender = await accounts.findOne({ _id: from }, { session });
    const receiver = await accounts.findOne({ _id: to }, { session });
    await accounts.updateOne({ _id: from }, { $set: { balance: Number(sender?.balance) - 1 } }, { session });
    await accounts.updateOne({ _id: to }, { $set: { balance: Number(receiver?.balance) + 1 } }, { session });
  }

  return {
    transfers: {
      callback: (from, to, onAttempt) =>
        transaction((session) => {
          onAttempt();
          return move(from, to, session);
        }),
      manual: (from, to, onAttempt) =>
        client.withSession(async (session) => {
          onAttempt();
          session.startTransaction(TRANSACTION_OPTIONS);
          await move(from, to, session);
          await session.commitTransaction();
        }),
    },
    batches: {
      usual: (data) =>
        transaction(async (session) => {
          for (const item of data) await small.insertOne({ ...item }, { session });
        }),
      insertMany: (data) =>
        transaction((session) =>
          small.insertMany(
            data.map((item) => ({ ...item })),
            { session },
          ),
        ),
    },
  };
}

export async function connect(uri: string): Promise<Library> {
  const client = await MongoClient.connect(uri, { writeConcern: PLAIN_CONCERN });
  const collections = byKind((kind) => client.db(DATABASE).collection(kind));
  return {
    create: (kind, data) => collections[kind].insertOne({ ...data }),
    findById: (kind, _id) => collections[kind].findOne({ _id }),
    findOne: (kind, path, value) => collections[kind].findOne({ [path]: value }),
    findAll: (kind, limit) => collections[kind].find({}, { limit }).toArray(),
    importOrders: (bodies) =>
      collections.order.insertMany(bodies.map((body) => ({ ...body, placed: new Date(body.placed as string) }))),
    findOwnerName: async (id) => ownerNameIn(await collections.linked.aggregate(ownerPipeline(id)).toArray()),
    update: (kind, { _id }, path, value) =>
      collections[kind].updateOne({ _id: _id as ObjectId }, { $set: { [path]: value } }),
    ...transactionsOn(client, collections.account, collections.small),
  };
}
