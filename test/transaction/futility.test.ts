import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import { DB } from 'tacit-odm';
import { expect, it } from 'vitest';
import { Account, account, useBank } from '../support/bank.js';
import { failure } from '../support/harness.js';

const { name, client, raw, numbers, balances } = useBank();

it('a callback that names a database after a new id is stopped, with the fix', async () => {
  const signUp = async () => {
    const { _id } = await Account.create({ number: 1 });
    await DB.within({ database: `${name}_new_${_id}` }, () => Account.create({ number: 1 }));
  };
  const error = await failure(DB.transaction(signUp));
  const made = await raw.admin().listDatabases({ filter: { name: { $regex: `^${name}_new_` } } });
  expect([error.code, made.databases.length, await numbers()]).toEqual(['NOT_ALLOWED_IN_TRANSACTION', 3, []]);
  expect(error.message).toContain('make the id before the transaction');
});

it('a callback that gets further with each new database is retried until it has them all', async () => {
  await DB.transaction(async () => {
    await Account.create({ number: 1 });
    for (const tenant of 'abcde')
      await DB.within({ database: `${name}_${tenant}` }, () => Account.create({ number: 1 }));
  });
  expect(await client.db(`${name}_e`).collection('accounts').countDocuments()).toBe(1);
});

it('conflicts on a document that is new in each attempt back off', async () => {
  await using rival = client.startSession();
  rival.startTransaction();
  await raw.collection('accounts').insertOne({ number: 9 }, { session: rival });
  let pauses = 0;
  const count = (event: any) => event.reason === 'backoff' && pauses++;
  subscribe('tacit:wait:start', count);
  const takeNine = async () => Object.assign(await Account.create({ number: 1 }), { number: 9 }).save();
  const error = await failure(DB.transaction(takeNine, { retries: 6 }));
  unsubscribe('tacit:wait:start', count);
  expect([error.code, pauses]).toEqual(['RETRIES_EXHAUSTED', 4]);
});

it.each([
  ['outside', DB.outside.bind(DB)],
  ['requires_new', (work: () => Promise<unknown>) => DB.transaction(work, { propagation: 'requires_new' })],
])('a callback that writes a document by %s, and then in its transaction, is stopped', async (_, separately) => {
  const { _id } = await Account.create({ number: 1, balance: 0 });
  const work = async () => {
    const subject = await account(1);
    await separately(() => Account.updateOne({ _id }, { $inc: { balance: 1 } }));
    await Object.assign(subject, { note: 'inside' }).save();
  };
  const error = await failure(DB.transaction(work));
  expect([error.code, await balances()]).toEqual(['RETRIES_EXHAUSTED', [3]]);
  expect(error.message).toContain('That separate work has run in each attempt, and stays stored');
});

it('a callback that does so by filters is stopped too, later', { timeout: 30_000 }, async () => {
  await Account.create({ number: 1, balance: 0 });
  const credit = () => Account.updateOne({ number: 1 }, { $inc: { balance: 1 } });
  const work = () => account(1).then(() => DB.outside(credit).then(credit));
  expect([(await failure(DB.transaction(work))).code, await balances()]).toEqual(['RETRIES_EXHAUSTED', [20]]);
});

it('conflicts are not blamed on separate work that writes another document', async () => {
  const { _id } = await Account.create({ number: 2, balance: 0 });
  await Account.create({ number: 1, balance: 0 });
  await DB.transaction(async ({ attempt }) => {
    const subject = await account(1);
    await DB.outside(() => Account.updateOne({ _id }, { $inc: { balance: 1 } }));
    if (attempt <= 4) await raw.collection('accounts').updateOne({ number: 1 }, { $inc: { balance: 1 } });
    await Object.assign(subject, { note: 'inside' }).save();
  });
  expect(await balances()).toEqual([4, 5]);
});
