import type { Document, ObjectId } from 'mongodb';
import mongoose from 'mongoose';
import { byKind, declare, type Declarer, setPath } from '../documents.js';
import { DATABASE, type Library, PLAIN_CONCERN, TRANSACTION_OPTIONS } from './library.js';

type Loaded = Document & { save(): Promise<unknown> };

const declarer: Declarer<unknown> = {
  string: { type: String, required: true },
  number: { type: Number, required: true },
  date: { type: Date, required: true },
  objectId: { type: mongoose.Schema.Types.ObjectId, required: true },
  bytes: { type: Buffer, required: true },
  array: (item) => [item],
  embedded: (fields) => new mongoose.Schema(fields, { _id: false }),
};

export async function connect(uri: string): Promise<Library> {
  mongoose.set('transactionAsyncLocalStorage', true);
  await mongoose.connect(uri, { dbName: DATABASE, writeConcern: PLAIN_CONCERN, autoCreate: false });
  const models = byKind((kind, sample) => {
    const fields = declare(sample, declarer);
    if (kind === 'linked') fields.field_fk = { type: mongoose.Schema.Types.ObjectId, ref: 'owner' };
    return mongoose.model<Document>(kind, new mongoose.Schema(fields, { versionKey: false }), kind);
  });
  const transaction = (work: () => Promise<void>): Promise<void> =>
    mongoose.connection.transaction(work, TRANSACTION_OPTIONS);

  async function move(from: ObjectId, to: ObjectId, session?: mongoose.ClientSession): Promise<void> {
    const options = session && { session };
    const sender = (await models.account.findById(from, null, options)) as Loaded;
    const receiver = (await models.account.findById(to, null, options)) as Loaded;
    sender.balance--;
    receiver.balance++;
    await sender.save();
    await receiver.save();
  }

  return {
    create: (kind, data) => models[kind].create(data),
    findById: (kind, id) => models[kind].findById(id).exec(),
    findOne: (kind, path, value) => models[kind].findOne({ [path]: value }).exec(),
    findAll: (kind, limit) => models[kind].find({}, null, { limit }).exec(),
    importOrders: (bodies) => models.order.insertMany(bodies),
    async findOwnerName(id) {
      const found: Document | null = await models.linked.findOne({ field_fk: id }).populate('field_fk');
      return (found?.field_fk as Document).name as unknown;
    },
    update(_, loaded, path, value) {
      setPath(loaded, path, value);
      return (loaded as Loaded).save();
    },
    transfers: {
      callback: (from, to, onAttempt) =>
        transaction(() => {
          onAttempt();
          return move(from, to);
        }),
      async manual(from, to, onAttempt) {
        onAttempt();
        const session = await mongoose.startSession();
        session.startTransaction(TRANSACTION_OPTIONS);
        await move(from, to, session);
        await session.commitTransaction();
        await session.endSession();
      },
    },
    batches: {
      // Parallel calls in one transaction fail there.
      usual: (data) =>
        transaction(async () => {
          for (const item of data) await models.small.create(item);
        }),
    },
  };
}
