// The move that docs/mongoose.md describes, step by step, on one set of data.
import assert from 'node:assert/strict';
import { ObjectId } from 'mongodb';
import mongoose from 'mongoose';
import { CreatedAt, DB, Embedded, Entity, Field, Model, UpdatedAt } from 'tacit-odm';
import { bridgeMongoose } from 'tacit-odm/mongoose';

const refusal = new Error('Refused');

const Account = mongoose.model(
  'Account',
  new mongoose.Schema({ owner: String, balance: { type: Number, default: 0 } }),
);
const OldWallet = mongoose.model(
  'Wallet',
  new mongoose.Schema(
    {
      account: { type: mongoose.Schema.Types.ObjectId, ref: 'Account', required: true, unique: true },
      balance: { type: Number, default: 0 },
      label: String,
      entries: [{ amount: Number }],
    },
    { timestamps: true },
  ),
);

@Embedded()
class Entry {
  @Field(ObjectId) _id = new ObjectId();
  @Field(Number) amount!: number;
}

@Entity('wallets')
class Wallet extends Model {
  @Field(ObjectId, { name: 'account', unique: true }) accountId!: ObjectId;
  @Field(Number) balance = 0;
  @Field(String, { optional: true }) label?: string;
  @Field([() => Entry]) entries: Entry[] = [];
  @CreatedAt() createdAt!: Date;
  @UpdatedAt() updatedAt!: Date;
}

async function debit(amount: number): Promise<ObjectId> {
  const account = await Account.findOne({ owner: 'Ada' }).orFail();
  account.balance -= amount;
  await account.save();
  return account._id;
}

async function topUpWithMongoose(amount: number): Promise<void> {
  const wallet = await OldWallet.findOne({ account: await debit(amount) }).orFail();
  wallet.balance += amount;
  wallet.entries.push({ amount });
  await wallet.save();
}

async function topUpWithBoth(amount: number): Promise<void> {
  const wallet = await Wallet.where('accountId', await debit(amount)).firstOrFail();
  wallet.balance += amount;
  wallet.entries.push(Object.assign(new Entry(), { amount }));
  await wallet.save();
}

/** Moves 10 five times, with forced retries and among five rollbacks. */
async function exercise(topUp: (amount: number) => Promise<void>): Promise<void> {
  for (const [command, errorCode] of Object.entries({ update: 112, commitTransaction: 251 })) {
    const data = { failCommands: [command], errorCode, appName: DB.client.options.appName };
    await DB.client.db('admin').command({ configureFailPoint: 'failCommand', mode: { times: 2 }, data });
    assert.equal(await DB.transaction((transaction) => topUp(10).then(() => transaction.attempt)), 3);
  }
  const patient = { retries: Infinity };
  const refused = (): Promise<void> => DB.transaction(() => topUp(7).then(() => Promise.reject(refusal)), patient);
  await Promise.all([
    ...Array.from({ length: 3 }, () => DB.transaction(() => topUp(10), patient)),
    ...Array.from({ length: 5 }, () => assert.rejects(refused(), (error) => error === refusal)),
  ]);
}

/** Reads through Mongoose, which must be able to read what Tacit wrote. */
async function assertMoved(total: number): Promise<void> {
  const wallet = await OldWallet.findOne().populate<{ account: { balance: number } }>('account').orFail();
  assert.deepEqual([wallet.account.balance, wallet.balance, wallet.entries.length], [1000 - total, total, total / 10]);
  assert.equal(new Set(wallet.entries.map(({ _id }) => String(_id))).size, total / 10);
}

// Before: Mongoose alone.
await mongoose.connect(process.env.MONGODB_URI ?? '');
await Promise.all([Account.init(), OldWallet.init()]);
await OldWallet.create({ account: (await Account.create({ owner: 'Ada', balance: 1000 }))._id });
await topUpWithMongoose(10);

// Step 1: one client, and Tacit's transactions around Mongoose's models.
bridgeMongoose(mongoose);
await DB.connect(mongoose.connection.getClient(), { database: mongoose.connection.name, sync: false });
await exercise(topUpWithMongoose);
await assertMoved(60);
const outside = await Account.findOne().orFail();
await assert.rejects(
  DB.transaction(() => outside.save()),
  { code: 'UNSAFE_RETRY' },
);
await assert.rejects(
  DB.transaction(async () => {
    await Account.updateMany({}, { balance: 0 });
    for await (const account of Account.find().cursor()) assert.equal(account.balance, 0);
    assert.deepEqual(await Account.aggregate([{ $project: { _id: 0, balance: 1 } }]), [{ balance: 0 }]);
    throw refusal;
  }),
  (error) => error === refusal,
);

// Step 2: one model moves.
await DB.connect(DB.client, { database: DB.name, models: [Wallet] });
assert.deepEqual(await DB.diffIndexes(), []);
await exercise(topUpWithBoth);
await assertMoved(110);
await assert.rejects(
  mongoose.connection.transaction(() => topUpWithBoth(0)),
  { code: 'FOREIGN_CONNECTION' },
);

// Code that has not moved yet can still write the collection.
await DB.transaction(() => topUpWithMongoose(10));
await assertMoved(120);

await DB.close();
await mongoose.disconnect();
console.log('The move passed.');
