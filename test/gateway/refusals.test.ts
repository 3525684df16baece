import { DB, Entity, Field, Model } from 'tacit-odm';
import { describe, expect, it } from 'vitest';
import { Account, account, useBank } from '../support/bank.js';
import { failure, signal } from '../support/harness.js';

@Entity('parcels', { shardKey: ['region'] })
class Parcel extends Model {
  @Field(String) region = 'north';
  @Field(Number) weight = 1;
}

const { numbers, balances, sent, commands, stored, raw } = useBank({
  models: [Parcel],
  readPreference: 'secondaryPreferred',
});

describe('what MongoDB cannot do in a transaction', () => {
  it.each([
    [/Cannot set read concern/, () => Account.find({}, { readConcern: 'majority' })],
    [/Cannot set write concern/, () => Account.create({ number: 9 }, { writeConcern: { w: 1 } })],
    [/Cannot set write concern/, () => DB.command({ insert: 'accounts', documents: [{}], writeConcern: { w: 1 } })],
    [/must be primary, not: nearest/, () => Account.count({}, { readPreference: 'nearest' })],
    [/\$out/, () => Account.aggregate([{ $out: 'copy' }])],
    [
      /\$merge/,
      () =>
        DB.collection('accounts')
          .aggregate([{ $merge: 'copy' }])
          .toArray(),
    ],
    [/\$out/, () => DB.command({ aggregate: 'accounts', pipeline: [{ $out: 'copy' }], cursor: {} })],
    [/db\.commit\(\)/, () => DB.command({ commitTransaction: 1 }, { database: 'admin' })],
  ])('is refused with the reason, and dooms nothing: %s', async (message, step) => {
    await DB.transaction(async () => {
      expect(await failure(step())).toMatchObject({
        code: 'NOT_ALLOWED_IN_TRANSACTION',
        message: expect.stringMatching(message),
      });
      await Account.create({ number: 1 });
    });
    expect([sent(), await numbers()]).toEqual([['insert', 'commitTransaction'], [1]]);
  });

  it.each(['linearizable', 'available'] as const)('includes read concern %s', async (readConcern) => {
    expect((await failure(DB.transaction(() => 1, { readConcern }))).message).toContain(readConcern);
  });

  it("includes its own non-primary read preference, at the first read, but the client's is not inherited", async () => {
    expect(await DB.transaction(() => Account.count())).toBe(0);
    await DB.transaction(
      async () => {
        await Account.create({ number: 1 });
        expect((await failure(Account.count())).message).toMatch(/read preference in a transaction must be primary/i);
      },
      { readPreference: 'secondary' },
    );
    expect(await numbers()).toEqual([1]);
  });
});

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

describe('lockForUpdate', () => {
  it('needs a transaction', async () => {
    expect([(await failure(Account.query().lockForUpdate().all())).code, sent()]).toEqual(['NO_TRANSACTION', []]);
  });

  it('leaves the documents as they were', async () => {
    await Account.insertMany([{ number: 1 }, { number: 2 }]);
    const before = await stored('accounts');
    await DB.transaction(() => Account.query().lockForUpdate().all());
    expect(JSON.stringify(await stored('accounts'))).toBe(JSON.stringify(before));
  });

  it.each([
    [false, [-50, -50]],
    [true, [-50, 100]],
  ])('stops write skew: with it %s, the balances end at %j', async (locks, expected) => {
    await Account.insertMany([{ number: 1 }, { number: 2 }]);
    const [firstRead, secondTried] = [signal(), signal()];
    const withdraw = (number: number, afterRead: () => unknown) =>
      DB.transaction(
        async () => {
          const all = await (locks ? Account.query().lockForUpdate() : Account.query()).all();
          await afterRead();
          if (all.reduce((sum, { balance }) => sum + balance, 0) < 150) return;
          await Object.assign(await account(number), { balance: -50 }).save();
        },
        { onRetry: () => secondTried.fire() },
      );
    const first = withdraw(1, () => (firstRead.fire(), secondTried.fired));
    await firstRead.fired;
    await Promise.all([first, withdraw(2, secondTried.fire)]);
    expect(await balances()).toEqual(expected);
  });
});

describe('a shard key', () => {
  it('is in the filter of instance writes, with the value that was loaded', async () => {
    const { _id } = await Parcel.create({});
    const parcel = (await Parcel.query().select('weight').firstOrFail()) as Parcel;
    await Object.assign(parcel, { region: 'south' }).save();
    expect(commands.at(-1)!.command.updates[0].q).toEqual({ _id, region: 'north' });
    await parcel.delete();
    expect(commands.at(-1)!.command.deletes[0].q).toEqual({ _id, region: 'south' });
  });
});
