// One user's program for every runtime. It imports no file of its own, since runtimes differ on how to name one.
import assert from 'node:assert/strict';
import { Exclude } from 'class-transformer';
import { DB, Entity, Field, Model, TacitError, Transactional } from 'tacit-odm';

@Entity('accounts')
export class Account extends Model {
  @Field(Number, { unique: true }) number!: number;
  @Field(Number) balance = 0;
  @Field(String) edition = 'first edition';
  @Field(String) pin = '0000';
}

// By hand, so that the file compiles with standard decorators too.
Exclude()(Account.prototype, 'pin');

const refusal = new Error('Refused');

export async function connect(): Promise<void> {
  await DB.connect({ models: [Account] });
}

async function move(amount: number): Promise<void> {
  const sender = await Account.where('number', 1).firstOrFail();
  const receiver = await Account.where('number', 2).firstOrFail();
  sender.balance -= amount;
  receiver.balance += amount;
  await Promise.all([sender.save(), receiver.save()]);
}

class Bank {
  @Transactional()
  async refuse(amount: number): Promise<void> {
    await move(amount);
    throw refusal;
  }
}

/** Reads with the bare driver. */
async function assertStored(filter: object, balances: number[]): Promise<void> {
  const stored = await DB.client.db(DB.name).collection('accounts').find(filter).sort({ number: 1 }).toArray();
  assert.equal(stored.map(({ balance }) => Number(balance)).join(), balances.join());
}

const assertBalances = (...balances: number[]): Promise<void> => assertStored({ number: { $lte: 2 } }, balances);

async function commitAndRollBack(): Promise<void> {
  await DB.transaction(() => move(10));
  await assert.rejects(new Bank().refuse(50), (error) => error === refusal);
  await assertBalances(90, 10);
  for (const end of ['commit', 'rollback'] as const) {
    await DB.transaction(async (transaction) => {
      await move(10);
      await transaction[end]();
    });
  }
  await assertBalances(80, 20);
}

async function retryTwice(): Promise<void> {
  const data = { failCommands: ['update'], errorCode: 112, appName: DB.client.options.appName };
  await DB.client.db('admin').command({ configureFailPoint: 'failCommand', mode: { times: 2 }, data });
  assert.equal(await DB.transaction((transaction) => move(10).then(() => transaction.attempt)), 3);
  await assertBalances(70, 30);
}

async function manualForm(): Promise<'works' | 'is refused'> {
  try {
    await DB.beginTransaction();
  } catch (error) {
    assert.ok(error instanceof TacitError && error.code === 'UNSUPPORTED_RUNTIME', String(error));
    await move(10);
    await assertBalances(60, 40);
    return 'is refused';
  }
  await move(50);
  await DB.rollback();
  await DB.beginTransaction();
  await move(10);
  await assertBalances(70, 30);
  await DB.commit();
  await assertBalances(60, 40);
  return 'works';
}

/** Tasks of three kinds take turns on one thread, and the odd ones fail. Only a write outside a transaction survives that. */
async function interleave(hasManualForm: boolean): Promise<void> {
  async function task(index: number): Promise<void> {
    const write = async (): Promise<void> => {
      await Account.count();
      await Account.create({ number: 100 + index, balance: index });
      if (index % 2 === 1) throw refusal;
    };
    if (index % 3 === 0) return await write();
    if (index % 3 === 1 || !hasManualForm) return await DB.transaction(write, { retries: Infinity });
    await DB.beginTransaction();
    try {
      await write();
      await DB.commit();
    } catch (error) {
      await DB.rollback();
      throw error;
    }
  }
  const indexes = Array.from({ length: 200 }, (_, index) => index);
  await Promise.all(indexes.map((index) => task(index).catch((error: unknown) => assert.equal(error, refusal))));
  await assertStored(
    { number: { $gte: 100 } },
    indexes.filter((index) => index % 2 === 0 || index % 3 === 0),
  );
}

/** Needs `connect`. Gives a line that says how the manual form fared. */
export async function runScenario(): Promise<string> {
  await Account.deleteMany({});
  await Account.insertMany([{ number: 1, balance: 100 }, { number: 2 }]);
  await commitAndRollBack();
  await retryTwice();
  const manual = await manualForm();
  await interleave(manual === 'works');
  assert.doesNotMatch(JSON.stringify(await Account.findOne()), /pin/);
  return `The scenario passed, and the manual form ${manual}.`;
}

/** Connects several times at once and again later, as the invocations of a serverless function do. */
export async function main(): Promise<string> {
  await Promise.all([connect(), connect()]);
  await connect();
  try {
    return await runScenario();
  } finally {
    await DB.close();
  }
}
