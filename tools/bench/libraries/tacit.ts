import type { ObjectId } from 'mongodb';
import { setPath } from '../documents.js';
import { type Library, TRANSACTION_OPTIONS } from './library.js';
import { connectTacit, models, type Row, tacit } from './tacit-models.js';

const { DB } = tacit;
const Account = models.account;

/** One call after another, as the other libraries must. */
async function move(from: ObjectId, to: ObjectId): Promise<void> {
  const sender = (await Account.findById(from)) as Row;
  const receiver = (await Account.findById(to)) as Row;
  sender.balance--;
  receiver.balance++;
  await sender.save();
  await receiver.save();
}

function loadTogether(from: ObjectId, to: ObjectId): Promise<[Row, Row]> {
  return Promise.all([Account.findById(from), Account.findById(to)]) as Promise<[Row, Row]>;
}

function bookTogether([sender, receiver]: [Row, Row]): Promise<unknown> {
  sender.balance--;
  receiver.balance++;
  return Promise.all([sender.save(), receiver.save()]);
}

export async function connect(uri: string): Promise<Library> {
  await connectTacit(uri);
  // The first transaction switches AsyncLocalStorage on for good, so plain work is measured with that cost too.
  await DB.transaction(() => Account.count());
  return {
    create: (kind, data) => models[kind].create(data),
    findById: (kind, id) => models[kind].findById(id),
    findOne: (kind, path, value) => models[kind].findOne({ [path]: value }),
    findAll: (kind, limit) => (limit === undefined ? models[kind].find() : models[kind].find({}, { limit })),
    importOrders: (bodies) => models.order.insertMany(bodies.map((body) => models.order.fromJSON(body))),
    findOwnerName: async (id) => (await models.linked.where('field_fk', id).include('owner').firstOrFail()).owner.name,
    update(_, loaded, path, value) {
      setPath(loaded, path, value);
      return (loaded as Row).save();
    },
    transfers: {
      callback: (from, to, onAttempt) =>
        DB.transaction(() => {
          onAttempt();
          return move(from, to);
        }, TRANSACTION_OPTIONS),
      async manual(from, to, onAttempt) {
        onAttempt();
        await DB.beginTransaction(TRANSACTION_OPTIONS);
        await move(from, to);
        await DB.commit();
      },
      together: (from, to, onAttempt) =>
        DB.transaction(async () => {
          onAttempt();
          await bookTogether(await loadTogether(from, to));
        }, TRANSACTION_OPTIONS),
      async using(from, to, onAttempt) {
        const using = await loadTogether(from, to);
        await DB.transaction(
          () => {
            onAttempt();
            return bookTogether(using);
          },
          { ...TRANSACTION_OPTIONS, using },
        );
      },
    },
    batches: {
      usual: (data) =>
        DB.transaction(() => Promise.all(data.map((item) => models.small.create(item))), TRANSACTION_OPTIONS),
      saveAll: (data) =>
        DB.transaction(
          () => models.small.saveAll(data.map((item) => Object.assign(new models.small(), item))),
          TRANSACTION_OPTIONS,
        ),
    },
  };
}
