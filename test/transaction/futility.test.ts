import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import { DB } from 'tacit-odm';
import { expect, it } from 'vitest';
import { Account, useBank } from '../support/bank.js';
import { failure } from '../support/harness.js';

const { name, client, raw, numbers } = useBank();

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
