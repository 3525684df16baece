import { randomUUID } from 'node:crypto';
import mongoose from 'mongoose';
import { Database, Entity, Field, Model } from 'tacit-odm';
import { bridgeMongoose } from 'tacit-odm/mongoose';
import { afterAll, afterEach, beforeAll, beforeEach, describe, expect, it } from 'vitest';
import { failure, signal } from '../support/harness.js';
import { serverUri } from '../support/server.js';

@Entity('wallets')
class Wallet extends Model {
  @Field(Number) balance = 0;
}

const name = `test_${randomUUID().slice(0, 8)}`;
const schema = new mongoose.Schema({ number: { type: Number, unique: true }, balance: Number });
const Account = mongoose.model('Account', schema);
const boom = new Error('boom');
let db: Database;

const failPoint = (mode: unknown, data = {}) =>
  db.client.db('admin').command({ configureFailPoint: 'failCommand', mode, data: { appName: name, ...data } });
const stored = (collection: string) =>
  db.client.db(name).collection(collection).find().sort({ number: 1, balance: 1 }).toArray();
const balances = async () =>
  [...(await stored('accounts')), ...(await stored('wallets'))].map(({ balance }) => balance);
const rolledBack = async (work: () => Promise<unknown>) =>
  expect(await failure(db.transaction(() => work().then(() => Promise.reject(boom)), { retries: Infinity }))).toBe(
    boom,
  );

async function move(amount: number) {
  const [account, wallet] = await Promise.all([Account.findOne({ number: 1 }).orFail(), Wallet.query().firstOrFail()]);
  account.balance! -= amount;
  wallet.balance += amount;
  await Promise.all([account.save(), wallet.save()]);
}

beforeAll(async () => {
  bridgeMongoose(mongoose);
  bridgeMongoose(mongoose);
  await mongoose.connect(serverUri(), { dbName: name, appName: name });
  await Account.init();
  db = await Database.connect(mongoose.connection.getClient(), { database: name, models: [Wallet] });
});
beforeEach(async () => {
  await Promise.all(['accounts', 'wallets'].map((collection) => db.collection(collection).deleteMany({})));
  await Promise.all([Account.create({ number: 1, balance: 100 }), Wallet.create({})]);
});
afterEach(() => failPoint('off'));
afterAll(async () => {
  await db.close();
  await mongoose.connection.dropDatabase();
  await mongoose.disconnect();
});

describe('a transfer from a Mongoose model to a Tacit model', () => {
  it.each([
    ['update', 112],
    ['find', 251],
    ['commitTransaction', 251],
  ])('is exact when %s fails twice', async (command, errorCode) => {
    await failPoint({ times: 2 }, { failCommands: [command], errorCode });
    const attempt = await db.transaction((tx) => move(10).then(() => tx.attempt));
    expect([attempt, await balances()]).toEqual([3, [90, 10]]);
  });

  it('is exact among concurrent transfers and rollbacks', async () => {
    const transfers = Array.from({ length: 8 }, (_, index) =>
      index % 2 === 0 ? db.transaction(() => move(1), { retries: Infinity }) : rolledBack(() => move(7)),
    );
    await Promise.all(transfers);
    expect(await balances()).toEqual([96, 4]);
  });

  it('rolls back in the manual form, after which the saved document is refused', async () => {
    const account = await Account.findOne().orFail();
    await db.beginTransaction();
    await account.set({ balance: 1 }).save();
    await db.rollback();
    expect((await failure(account.save())).code).toBe('STALE_DOCUMENT');
    expect(await balances()).toEqual([100, 0]);
  });
});

it('refuses to save a document again after a nested scope has rolled its save back', async () => {
  await db.transaction(async () => {
    const account = new Account({ number: 2, balance: 5 });
    await failure(db.transaction(() => account.save().then(() => Promise.reject(boom)), { propagation: 'nested' }));
    expect((await failure(account.save())).code).toBe('STALE_DOCUMENT');
    await move(10);
  });
  expect(await balances()).toEqual([90, 10]);
});

it('keeps a query that is built in outside() out of the transaction, wherever it is awaited', async () => {
  await rolledBack(async () => {
    await db.outside(() => Account.updateOne({ number: 1 }, { balance: 1 }));
    await Account.create({ number: 2, balance: 2 });
    expect(await db.outside(() => Account.aggregate([{ $match: {} }]))).toHaveLength(1);
    await db.outside(() => {
      const joining = Account.deleteOne({ number: 1 });
      return rolledBack(() => joining);
    });
  });
  expect(await balances()).toEqual([1, 0]);
});

describe("Mongoose's calls in a transaction", () => {
  const one = { number: 1 };
  it.each(
    Object.entries({
      create: () => Account.create({ number: 2 }),
      insertMany: () => Account.insertMany([{ number: 2 }]),
      updateOne: () => Account.updateOne(one, { balance: 1 }),
      updateMany: () => Account.updateMany({}, { balance: 1 }),
      replaceOne: () => Account.replaceOne(one, { balance: 1 }),
      deleteOne: () => Account.deleteOne(one),
      deleteMany: () => Account.deleteMany({}),
      findOneAndUpdate: () => Account.findOneAndUpdate(one, { balance: 1 }),
      findOneAndReplace: () => Account.findOneAndReplace(one, { balance: 1 }),
      findOneAndDelete: () => Account.findOneAndDelete(one),
      bulkWrite: () => Account.bulkWrite([{ deleteOne: { filter: one } }]),
      bulkSave: () => Account.bulkSave([new Account({ number: 2 })]),
      'collection.insertOne': () => Account.collection.insertOne({ number: 2 }),
      'a write inside native': () => db.native(async () => await Account.create({ number: 2 })),
    }),
  )('%s rolls back', async (_, write) => {
    const before = await stored('accounts');
    await rolledBack(async () => {
      await write();
      expect(await db.collection('accounts').find().toArray()).not.toEqual(before);
    });
    expect(await stored('accounts')).toEqual(before);
  });

  it("read the transaction's writes, side by side", () =>
    rolledBack(async () => {
      await db.collection('accounts').insertMany([{ number: 2 }, { number: 3 }]);
      const streamed = async (cursor: AsyncIterable<unknown>) => {
        const found = [];
        for await (const document of cursor) found.push(document);
        return found;
      };
      const lists = await Promise.all([
        Account.find(),
        Account.distinct('number'),
        Account.aggregate([{ $match: {} }]),
        streamed(Account.find().cursor({ batchSize: 1 })),
        streamed(Account.aggregate([{ $match: {} }]).cursor({ batchSize: 1 })),
      ]);
      expect([...lists.map(({ length }) => length), await Account.countDocuments()]).toEqual([3, 3, 3, 3, 3, 3]);
    }));

  it('may call Tacit from a hook, and are waited for by the commit', async () => {
    const hooked = new mongoose.Schema({ number: Number, balance: Number });
    hooked.post('save', async () => void (await Wallet.create({ balance: 5 })));
    const Hooked = mongoose.model('Hooked', hooked, 'accounts');
    await db.transaction(() => void new Hooked({ number: 2, balance: 7 }).save());
    expect(await balances()).toEqual([100, 7, 0, 5]);
  });

  it("keep the driver's errors, which doom the transaction even if caught", async () => {
    const swallowing = db.transaction(async () => {
      await move(10);
      expect((await failure(Account.create(one))).code).toBe(11000);
    });
    expect([(await failure(swallowing)).code, await balances()]).toEqual(['TRANSACTION_DOOMED', [100, 0]]);
  });
});

describe('what could not roll back or be retried is refused:', () => {
  it('a document from outside the callback', async () => {
    const account = (await Account.findOne().orFail()).set({ balance: 1 });
    for (const save of [() => account.save(), () => Account.create(account), () => Account.bulkSave([account])]) {
      expect((await failure(db.transaction(save as () => Promise<unknown>))).code).toBe('UNSAFE_RETRY');
    }
    await account.save();
    expect(await balances()).toEqual([1, 0]);
  });

  it('a write on another client, with a session of its own, or after the end', async () => {
    const other = await mongoose.createConnection(serverUri(), { dbName: name }).asPromise();
    const session = await mongoose.startSession();
    const ended = signal();
    let late!: Promise<any>;
    const errors = await db.transaction(async () => {
      late = failure(ended.fired.then(() => Account.deleteMany({})));
      return [
        await failure(other.collection('accounts').deleteMany({})),
        await failure(Account.deleteMany({}, { session })),
      ];
    });
    ended.fire();
    expect([...errors, await late].map(({ code }) => code)).toEqual([
      'FOREIGN_CONNECTION',
      'NOT_ALLOWED_IN_TRANSACTION',
      'TRANSACTION_CLOSED',
    ]);
    await Promise.all([other.close(), session.endSession()]);
    expect(await balances()).toEqual([100, 0]);
  });

  const write = () => Wallet.create({});
  it.each(
    Object.entries({
      'connection.transaction': () => mongoose.connection.transaction(write),
      withSession: () => mongoose.connection.withSession((session) => session.withTransaction(write)),
      startSession: async () => {
        const session = await Account.startSession();
        return await session.withTransaction(write).finally(() => session.endSession());
      },
    }),
  )("a Tacit write in a transaction of Mongoose's %s", async (_, run) => {
    expect([(await failure(run())).code, await balances()]).toEqual(['FOREIGN_CONNECTION', [100, 0]]);
  });

  it('a bulk builder', async () => {
    const clear = () => Account.collection.initializeOrderedBulkOp().find({}).delete().execute();
    expect([(await failure(db.transaction(clear))).code, await balances()]).toEqual([
      'NOT_ALLOWED_IN_TRANSACTION',
      [100, 0],
    ]);
    await clear();
    expect(await balances()).toEqual([0]);
  });

  it('anything but Mongoose itself', () => {
    expect(() => bridgeMongoose(mongoose.connection as any)).toThrow('not a connection');
  });
});
