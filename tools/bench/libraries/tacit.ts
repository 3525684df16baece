import type { ObjectId } from 'mongodb';
import { setPath } from '../documents.js';
import { type Library, TRANSACTION_OPTIONS } from './library.js';
import { connectTacit, models, type Row, tacit } from './tacit-models.js';

const { DB } = tacit;
const Account = models.account;

/** One call after another, as the other libraries must. With `Promise.all`, Tacit would send half the commands. */
async function book(sender: Row, receiver: Row): Promise<void> {
  sender.balance--;
  receiver.balance++;
  await sender.save();
  await receiver.save();
}

async function move(from: ObjectId, to: ObjectId): Promise<void> {
  await book((await Account.findById(from)) as Row, (await Account.findById(to)) as Row);
}

export async function connect(uri: string): Promise<Library> {
  await connectTacit(uri);
  // The first transaction switches AsyncLocalStorage on for good, so plain work is measured with that cost too.
  await DB.transaction(() => Account.count());
  return {
    create: (kind, data) => models[kind].create(data),
    findById: (kind, id) => models[kind].findById(id),
    findOne: (kind, path, value) => models[kind].findOne({ [path]: value }),
    findAll: (kind) => models[kind].find(),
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
      async using(from, to, onAttempt) {
        const using = (await Promise.all([Account.findById(from), Account.findById(to)])) as [Row, Row];
        await DB.transaction(
          () => {
            onAttempt();
            return book(...using);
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
