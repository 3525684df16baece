import { hasSubscribers } from 'node:diagnostics_channel';
import { inspect } from 'node:util';
import { DB, Entity, Field, Model } from 'tacit-odm';
import { describe, expect, test } from 'vitest';
import { Account, account, useBank } from '../support/bank.js';
import { failure, signal } from '../support/harness.js';
import { CHANNELS, listen, nextEvent } from './support.js';

@Entity('logins')
class Login extends Model {
  @Field(String, { unique: true, hidden: true }) token!: string;
}

const bank = useBank({ models: [Login] });

function record() {
  const log: { name: string; event: any }[] = [];
  for (const name of CHANNELS) listen(name, (event) => log.push({ name: name.slice('tacit:'.length), event }));
  return {
    log,
    of: (wanted: string) => log.filter(({ name }) => name === wanted).map(({ event }) => event),
    steps: () => log.map(({ name, event }) => `${name} ${event.operation ?? event.reason ?? ''}`.trim()),
  };
}

describe('the diagnostics channels', () => {
  test('have no subscriber until someone asks', () => {
    expect(CHANNELS.filter((name) => hasSubscribers(name))).toEqual([]);
  });

  test('tell of a retried transaction in order, under one id', async () => {
    await bank.fail('insert', 112);
    const { log, of, steps } = record();
    await DB.transaction(() => Account.create({ number: 1 }));

    const command = (name: string) => [`command:start ${name}`, `command:end ${name}`];
    expect(steps()).toEqual([
      'transaction:start',
      ...['attempt:start', ...command('insertOne'), 'attempt:end', ...command('abortTransaction')],
      ...['retry transient', 'wait:start backoff', 'wait:end backoff'],
      ...['attempt:start', ...command('insertOne'), ...command('commitTransaction'), 'attempt:end'],
      'transaction:end',
    ]);
    expect(new Set(log.map(({ event }) => event.transactionId)).size).toBe(1);
    expect(of('retry')).toMatchObject([{ attempt: 1, error: { code: 112 } }]);
    expect(of('attempt:end')).toMatchObject([{ outcome: 'aborted' }, { attempt: 2, outcome: 'committed' }]);
    expect(of('command:end').map(({ attempt, error }) => [attempt, error?.code])).toEqual([
      [1, 112],
      [1, undefined],
      [2, undefined],
      [2, undefined],
    ]);
    const [transaction] = of('transaction:end');
    expect(transaction).toBe(of('transaction:start')[0]);
    expect(transaction).toMatchObject({ form: 'callback', outcome: 'committed', attempts: 2, error: undefined });
    expect(transaction.durationMS).toBeGreaterThan(of('attempt:end')[1].durationMS);
  });

  test('give a command outside a transaction its place and no id', async () => {
    const { of } = record();
    await Account.count();
    const { primary } = await bank.raw.command({ hello: 1 });
    const place = { database: bank.name, collection: 'accounts', address: primary };
    expect(of('command:end')).toMatchObject([{ ...place, batchSize: 1, transactionId: undefined, attempt: undefined }]);
  });

  test('tell of calls that were batched as one command', async () => {
    const { of } = record();
    await DB.transaction(() => Promise.all([1, 2, 3].map((number) => Account.create({ number }))));
    expect(of('command:end')).toMatchObject([
      { operation: 'insertMany', batchSize: 3 },
      { operation: 'commitTransaction', batchSize: 1, database: 'admin', collection: undefined },
    ]);
  });

  test('tell of each fetch of a stream', async () => {
    await Account.insertMany([1, 2, 3].map((number) => ({ number })));
    const { of } = record();
    for await (const _ of DB.collection('accounts').find({}, { batchSize: 2 }));
    expect(of('command:end').map(({ operation }) => operation)).toEqual(['find', 'getMore']);
  });

  test('tell of a wait for a turn', async () => {
    await Account.create({ number: 1 });
    const { of } = record();
    const [holding, waiting] = [signal(), nextEvent('tacit:wait:start')];
    const withdraw = async () => {
      const found = await account(1);
      found.balance -= 10;
      await found.save();
    };
    const first = DB.transaction(async () => {
      await withdraw();
      holding.fire();
      await waiting;
    });
    await holding.fired;
    await Promise.all([first, DB.transaction(withdraw)]);
    const second = of('transaction:start')[1].transactionId;
    expect(of('wait:end')[0]).toMatchObject({ transactionId: second, reason: 'turn' });
    expect(await bank.balances()).toEqual([80]);
  });

  test('tell a rollback, a failure and an unknown commit apart', async () => {
    const { of } = record();
    await DB.beginTransaction();
    await DB.rollback();
    const thrown = await failure(DB.transaction(() => Promise.reject(new Error('no'))));
    await bank.fail('commitTransaction', 50);
    const unknown = await failure(DB.transaction(() => Account.create({ number: 1 })));
    expect(of('transaction:end').map(({ form, outcome, error }) => [form, outcome, error])).toEqual([
      ['manual', 'aborted', undefined],
      ['callback', 'aborted', thrown],
      ['callback', 'unknown', unknown],
    ]);
  });

  test('count a joined scope as no transaction, and requires_new as one', async () => {
    const { of } = record();
    await DB.transaction(async () => {
      await DB.transaction(() => Account.count());
      await DB.transaction(() => Account.count(), { propagation: 'requires_new' });
    });
    const [outer, inner] = of('transaction:start').map(({ transactionId }) => transactionId);
    expect(of('transaction:end').map(({ transactionId }) => transactionId)).toEqual([inner, outer]);
  });

  test('carry no filter or document, and no hidden value even in an error', async () => {
    const { log, of } = record();
    await DB.transaction(async () => {
      await Login.create({ token: 'SECRET' });
      await Account.create({ number: 1, note: 'SECRET' });
      await Account.updateOne({ note: 'SECRET' }, { $set: { note: 'SECRET too' } });
    });
    await failure(DB.transaction(() => Login.create({ token: 'SECRET' })));
    await failure(DB.transaction(() => Promise.all(['other', 'SECRET'].map((token) => Login.create({ token })))));
    expect(of('command:end').flatMap(({ error }) => error?.code ?? [])).toEqual(['DUPLICATE_KEY', 'DUPLICATE_KEY']);
    expect(inspect(log, { depth: null, maxArrayLength: null })).not.toContain('SECRET');
  });
});
