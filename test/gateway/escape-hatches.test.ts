import { DB } from 'tacit-odm';
import { describe, expect, it } from 'vitest';
import { Account, useBank } from '../support/bank.js';
import { failure } from '../support/harness.js';

const { numbers, balances, raw } = useBank({ readPreference: 'secondaryPreferred' });

describe('the escape hatches', () => {
  it('refuse a session option', async () => {
    await using session = DB.client.startSession();
    for (const work of [
      Account.find({}, { session } as any),
      DB.collection('accounts').findOne({}, { session } as any),
    ]) {
      expect((await failure(work)).message).toContain('no session option');
    }
  });

  it('refuse Tacit inside native, instead of waiting for ever', async () => {
    await DB.transaction(async () => {
      const stream = Account.query().stream();
      await DB.native(async () => {
        for (const step of [
          () => Account.count(),
          () => stream.next(),
          () => DB.commit(),
          () => DB.transaction(() => 1),
        ]) {
          expect((await failure(step())).message).toContain('inside db.native()');
        }
      });
      await Account.create({ number: 1 });
    });
    expect(await numbers()).toEqual([1]);
  });

  it('give native a session outside a transaction too, and end it', async () => {
    const session = await DB.native((given) => given);
    expect([session.inTransaction(), session.hasEnded]).toEqual([false, true]);
  });

  it('let nothing autocommit after native has aborted through the driver', async () => {
    const work = DB.transaction(async () => {
      await Account.create({ number: 1 });
      await DB.native((session) => session.abortTransaction()).catch(() => {});
      await Account.create({ number: 2 });
    });
    expect([(await failure(work)).code, await numbers()]).toEqual(['TRANSACTION_DOOMED', []]);
  });

  it('refuse a commit through the driver inside native', async () => {
    const work = DB.transaction(async () => {
      await Account.create({ number: 1 });
      await DB.native((session) => session.commitTransaction());
    });
    expect([(await failure(work)).code, await numbers()]).toEqual(['NOT_ALLOWED_IN_TRANSACTION', []]);
  });

  it('do not rerun for ever when native swallows a server error', async () => {
    await Account.create({ number: 1 });
    let runs = 0;
    const accounts = DB.client.db(DB.name).collection('accounts');
    const work = DB.transaction(() =>
      DB.native((session) => accounts.insertOne({ number: 1 }, { session }).catch(() => runs++)),
    );
    expect([await failure(work), runs]).toMatchObject([
      { code: 'TRANSACTION_DOOMED', message: expect.stringContaining('db.native()') },
      2,
    ]);
  });

  it('fail once if the first command cannot be serialized, and can go on after a later one', async () => {
    const unsendable = () => failure(DB.collection('accounts').insertOne({ 'a\0b': 1 }));
    const first = DB.transaction(() => unsendable().then(() => Account.create({ number: 1 })));
    expect(await failure(first)).toMatchObject({ code: 'TRANSACTION_DOOMED', cause: { name: 'BSONError' } });
    await DB.transaction(() => Account.create({ number: 2 }).then(unsendable));
    expect(await numbers()).toEqual([2]);
  });

  it("retry a transaction after native's transient error", async () => {
    await Account.create({ number: 1 });
    await DB.transaction(async ({ attempt }) => {
      await Account.count();
      if (attempt === 1) await raw.collection('accounts').updateOne({}, { $inc: { balance: 1 } });
      const accounts = DB.client.db(DB.name).collection('accounts');
      await DB.native((session) => accounts.updateOne({}, { $inc: { balance: 10 } }, { session }));
    });
    expect(await balances()).toEqual([111]);
  });

  it("shape a raw cursor as the driver's is shaped", async () => {
    await Account.insertMany([1, 2, 3, 4].map((number) => ({ number })));
    const cursor = DB.collection('accounts')
      .find()
      .sort({ number: -1 })
      .skip(1)
      .limit(2)
      .project({ _id: 0, number: 1 })
      .batchSize(1);
    expect([await cursor.next(), await cursor.toArray(), await cursor.next()]).toEqual([
      { number: 3 },
      [{ number: 2 }],
      null,
    ]);
    expect(() => cursor.limit(1)).toThrow(/before the first read/);
  });
});
