import { Readable } from 'node:stream';
import { AfterCommit, AfterRollback, Database, DB, Entity, Field, Model } from 'tacit-odm';
import { describe, expect, it, onTestFinished } from 'vitest';
import { Account, account, built, Stock, useBank } from '../support/bank.js';
import { failure, signal } from '../support/harness.js';
import { startRelay } from '../support/relay.js';

const hookLog: string[] = [];

@Entity('parcels')
class Parcel extends Model {
  @Field(String) label = '';
  @AfterCommit committed() {
    hookLog.push(`${this.label} committed`);
  }
  @AfterRollback rolledBack() {
    hookLog.push(`${this.label} rolled back`);
  }
}

const { name, raw, numbers, balances, stored, sent, fail } = useBank({ models: [Parcel] });
const boom = new Error('boom');
const nested = <Result>(fn: () => Promise<Result>, options = {}) =>
  DB.transaction(fn, { propagation: 'nested', ...options });
const undone = async (fn: () => Promise<unknown>, options = {}) =>
  expect(await failure(nested(() => fn().then(() => Promise.reject(boom)), options))).toBe(boom);
const create = (number: number) => Account.create({ number });

describe('a nested scope', () => {
  it('that throws takes only its own work with it, at any depth', async () => {
    await DB.transaction(async () => {
      await create(1);
      await undone(() => create(2).then(() => nested(() => create(3))));
      await nested(() => create(4).then(() => undone(() => create(5))));
      await undone(() => create(6));
      expect(await Account.count()).toBe(2);
    });
    expect(await numbers()).toEqual([1, 4]);
  });

  it('lets the parent go on after a server error, also one that the scope has caught', async () => {
    const codes = await DB.transaction(async () => {
      await Promise.all([create(1), create(2)]);
      const thrown = await failure(nested(() => create(3).then(() => create(1))));
      const caught = await failure(nested(() => create(4).then(() => failure(create(2)))));
      await create(5);
      return [thrown.code, caught.code];
    });
    expect([codes, await numbers()]).toEqual([
      ['DUPLICATE_KEY', 'TRANSACTION_DOOMED'],
      [1, 2, 5],
    ]);
  });

  it('works in the manual form', async () => {
    await DB.beginTransaction();
    await create(1);
    const inner = await DB.beginTransaction({ propagation: 'nested' });
    await create(2);
    await failure(create(1));
    await DB.rollback();
    await DB.beginTransaction({ propagation: 'nested' });
    await create(3);
    await DB.commit();
    await DB.commit();
    expect([inner.state, await numbers()]).toEqual(['aborted', [1, 3]]);
  });

  it('does not lift the doom of a joined scope that fails around it', async () => {
    const work = DB.transaction(async () => {
      const hasFailed = signal();
      let inner: Promise<unknown>;
      const joined = DB.transaction(async () => {
        await create(1);
        inner = nested(() => hasFailed.fired.then(() => create(2)));
        await Promise.all([inner, Promise.reject(boom)]);
      });
      await failure(joined);
      hasFailed.fire();
      await failure(inner!);
    });
    expect([(await failure(work)).code, await numbers()]).toEqual(['TRANSACTION_DOOMED', []]);
  });

  it("that throws after its own commit() does not take the parent's later work with it", async () => {
    const work = DB.transaction(async () => {
      const [hasCommitted, hasWritten] = [signal(), signal()];
      const scope = undone(async () => {
        await create(1);
        await DB.commit();
        hasCommitted.fire();
        await hasWritten.fired;
      });
      await hasCommitted.fired;
      await create(2);
      hasWritten.fire();
      await scope;
    });
    expect([(await failure(work)).code, await numbers()]).toEqual(['TRANSACTION_DOOMED', []]);
  });

  it('names the first error, and not the rollback, when it cannot be undone', async () => {
    await create(1);
    await DB.beginTransaction();
    await DB.native(() => 1);
    await DB.beginTransaction({ propagation: 'nested' });
    await failure(create(1));
    await DB.rollback();
    expect((await failure(DB.commit())).message).toContain('duplicate key');
  });

  it('that held the first command leaves no endless retry behind a command that cannot be serialized', async () => {
    const circular: Record<string, unknown> = {};
    circular.self = circular;
    const work = async () => {
      await undone(() => create(1));
      await failure(DB.collection('notes').insertOne(circular));
      await create(2);
    };
    expect((await failure(DB.transaction(work, { retries: 2 }))).code).toBe('TRANSACTION_DOOMED');
  });

  it('starts a transaction if there is none', async () => {
    await nested(() => create(1));
    await undone(() => create(2));
    expect(await numbers()).toEqual([1]);
  });

  it('costs no command unless it has written and fails', async () => {
    await DB.transaction(async () => {
      await nested(() => create(1));
      await undone(() => Account.findOne());
      await undone(() => create(2));
    });
    expect(sent()).toEqual(['insert', 'find', 'insert', 'abortTransaction', 'insert', 'find', 'commitTransaction']);
  });

  it('is retried with the whole transaction after a conflict', async () => {
    const attempts = await DB.transaction(async ({ attempt }) => {
      await create(1);
      if (attempt === 1) await fail('insert', 112);
      await nested(() => create(2)).catch(() => {});
      return attempt;
    });
    expect([attempts, await numbers()]).toEqual([2, [1, 2]]);
  });

  it('waits for its calls that are under way, and refuses its later ones', async () => {
    const late = signal();
    await DB.transaction(async () => {
      let refused!: Promise<any>;
      await undone(async () => {
        void create(1).catch(() => {});
        refused = failure(late.fired.then(() => create(2)));
      });
      late.fire();
      expect((await refused).code).toBe('TRANSACTION_CLOSED');
      await create(3);
    });
    expect(await numbers()).toEqual([3]);
  });

  it('shows a change stream nothing of what is undone, and the rest once', async () => {
    const stream = DB.repository(Account).watch();
    await stream.ready;
    await DB.transaction(() => create(1).then(() => undone(() => create(2))));
    await create(3);
    const events: any[] = [(await stream.next()).value, (await stream.next()).value];
    await stream.close();
    expect(events.map(({ fullDocument }) => fullDocument.number)).toEqual([1, 3]);
  });
});

describe('what rolls back with a nested scope', () => {
  it('instances: a new one is new again, and a version goes back', async () => {
    const fresh = built({ number: 1 });
    await DB.transaction(async () => {
      const stock = await Stock.create({});
      await undone(() => Promise.all([fresh.save(), Object.assign(stock, { count: 1 }).save()]));
      expect([fresh._id, stock.version]).toEqual([undefined, 1]);
      await Object.assign(stock, { count: 2 }).save();
      await fresh.save();
    });
    expect([await stored('stock'), await numbers()]).toMatchObject([[{ count: 2, version: 2 }], [1]]);
  });

  it('edits of the instances in its using', async () => {
    const outer = await create(1);
    await create(2);
    await DB.transaction(async () => {
      const both = [outer, await account(2)];
      const debit = () => Account.saveAll(both.map((one) => Object.assign(one, { balance: one.balance - 10 })));
      await undone(debit, { using: both });
      await nested(debit, { using: both });
    });
    expect(await balances()).toEqual([90, 90]);
  });

  it('the isolation of what it has read, so that a later save cannot overwrite a rival', async () => {
    await create(1);
    const work = DB.transaction(async () => {
      let loaded!: Account;
      await undone(async () => {
        loaded = await account(1);
        await Stock.create({});
        await raw.collection('accounts').updateOne({}, { $set: { balance: 50 } });
      });
      loaded.balance -= 10;
      await loaded.save();
    });
    expect([(await failure(work)).code, await balances()]).toEqual(['STALE_DOCUMENT', [50]]);
  });

  it('callbacks and hooks: those for a rollback run once, after the final outcome', async () => {
    await fail('commitTransaction', 251);
    await DB.transaction(async () => {
      await undone(async () => {
        DB.afterCommit(() => hookLog.push('scope committed'));
        await Parcel.create({ label: 'inner' });
      });
      await Parcel.create({ label: 'outer' });
      expect(hookLog).toEqual([]);
    });
    expect(hookLog).toEqual(['inner rolled back', 'outer committed']);
  });

  it('outbox messages and files', async () => {
    const big = Buffer.alloc(5 * 2 ** 20).map((_, index) => index >> 18);
    await DB.files().createIndexes();
    await DB.transaction(async () => {
      await DB.outbox.publish('kept');
      await DB.files().upload('kept', () => Readable.from([big]));
      await undone(() => DB.outbox.publish('dropped').then(() => DB.files().upload('dropped', Buffer.from('x'))));
    });
    const chunks = await raw.collection('fs.chunks').find().sort('n').toArray();
    expect([await stored('tacit_outbox'), await stored('fs.files')]).toMatchObject([
      [{ topic: 'kept' }],
      [{ filename: 'kept' }],
    ]);
    expect(Buffer.concat(chunks.map(({ data }) => data.buffer)).equals(big)).toBe(true);
  });

  it('its streams, which cannot be read on', async () => {
    await Account.insertMany([{ number: 1 }, { number: 2 }, { number: 3 }]);
    await DB.transaction(async () => {
      const stream = DB.collection('accounts').find().batchSize(1);
      await undone(() => stream.next().then(() => create(4)));
      expect((await failure(stream.toArray())).code).toBe('TRANSACTION_CLOSED');
    });
  });
});

describe('the commands before the savepoint', () => {
  it('are all sent again: reads, streams that have ended, updates and raw commands', async () => {
    await Account.insertMany([{ number: 1 }, { number: 2 }, { number: 3 }]);
    const attempts = await DB.transaction(async ({ attempt }) => {
      for await (const found of DB.collection('accounts').find().batchSize(1)) if (found.number === 2) break;
      for await (const one of Account.query().stream()) await Object.assign(one, { balance: 1 }).save();
      (await DB.collection('accounts').findOneAndUpdate({ number: 1 }, { $inc: { balance: 1 } }))!.balance = 'mine';
      await DB.command({ update: 'accounts', updates: [{ q: { number: 2 }, u: { $inc: { balance: 2 } } }] });
      await undone(() => Account.deleteMany({}));
      await undone(() => Account.deleteMany({}));
      return attempt;
    });
    expect([attempts, await balances()]).toEqual([1, [2, 3, 1]]);
  });

  it.each([
    ['a read', () => raw.collection('accounts').updateOne({ number: 1 }, { $inc: { balance: -30 } }), [60, 100]],
    ['an insert', () => raw.collection('accounts').insertOne({ number: 2, balance: 7 }), [90, 7]],
  ])('are a conflict of the whole transaction if a rival changes the result of %s', async (_, rival, expected) => {
    await create(1);
    let hasStruck = false;
    using relay = await startRelay(async (command, forward) => {
      const reply = await forward();
      if (command.abortTransaction && !hasStruck) hasStruck = Boolean(await rival());
      return reply;
    });
    const db = await Database.connect(relay.uri, { database: name });
    onTestFinished(() => db.close());
    const attempts = await DB.within({ connection: db }, () =>
      DB.transaction(async ({ attempt }) => {
        const sender = await account(1);
        await Object.assign(sender, { balance: sender.balance - 10 }).save();
        if (attempt === 1) await create(2);
        await undone(() => Stock.create({}));
        await Account.findOrCreate({ number: 2 });
        return attempt;
      }),
    );
    expect([attempts, await balances()]).toEqual([2, expected]);
  });

  const notes = () => DB.collection('notes');
  const upsert = { upsert: true };
  const label = { label: 'a' };
  it.each<[string, () => Promise<unknown>]>([
    ['updateOne', async () => (await Parcel.updateOne(label, { $set: label }, upsert)).upsertedId],
    ['replaceOne', async () => (await Parcel.replaceOne(label, label, upsert)).upsertedId],
    [
      'findOneAndUpdate',
      async () => (await Parcel.findOneAndUpdate(label, { $set: label }, { ...upsert, returnDocument: 'after' }))?._id,
    ],
    [
      'bulkWrite',
      async () =>
        (
          await Parcel.bulkWrite([
            { deleteMany: { filter: label } },
            { updateOne: { filter: label, update: { $set: label }, ...upsert } },
          ])
        ).upsertedIds[1],
    ],
    [
      'a raw pipeline',
      async () => (await DB.collection('parcels').updateMany({}, [{ $set: label }], upsert)).upsertedId,
    ],
    [
      'a raw findOneAndReplace',
      async () =>
        (await DB.collection('parcels').findOneAndReplace({}, label, { ...upsert, returnDocument: 'after' }))?._id,
    ],
    [
      'a raw bulkWrite',
      async () =>
        (await DB.collection('parcels').bulkWrite([{ replaceOne: { filter: {}, replacement: label, ...upsert } }]))
          .upsertedIds[0],
    ],
  ])('keeps the id that the server gave to an upsert by %s', async (_, upsertParcel) => {
    const [_id, attempts] = await DB.transaction(async ({ attempt }) => {
      const upserted = await upsertParcel();
      await undone(() => create(1));
      await undone(() => create(2));
      return [upserted, attempt];
    });
    expect([attempts, await raw.collection('parcels').find().toArray()]).toEqual([1, [{ _id, ...label }]]);
  });

  const reused = { n: 0 };
  it.each<[string, () => Promise<unknown>, string]>([
    ['native', () => DB.native(() => 1), 'db.native()'],
    ['an open stream', () => DB.collection('accounts').find().batchSize(1).next(), 'still open'],
    [
      'the time',
      () => DB.collection('accounts').findOneAndUpdate({}, { $currentDate: { at: true } }, { returnDocument: 'after' }),
      'each time',
    ],
    [
      'a random read',
      () =>
        DB.collection('accounts')
          .aggregate([{ $set: { r: { $rand: {} } } }])
          .toArray(),
      'each time',
    ],
    [
      'an argument that has changed',
      () =>
        notes()
          .insertOne(reused)
          .then(() => reused.n++),
      'Pass a copy',
    ],
    [
      'too much data',
      () => notes().insertMany([1, 2].map(() => ({ data: Buffer.alloc(9 * 2 ** 20) }))),
      'limit of 16 MB',
    ],
    ['overlapping work', async () => void Stock.create({}).catch(() => {}), 'at the same time'],
  ])('cannot be sent again with %s, which dooms and says why', async (_, before, reason) => {
    await Account.insertMany([{ number: 1 }, { number: 2 }]);
    let attempts = 0;
    const work = DB.transaction(async () => {
      attempts++;
      await before();
      await undone(() => create(3));
    });
    const { code, message } = await failure(work);
    expect([code, message, attempts, await numbers()]).toEqual([
      'TRANSACTION_DOOMED',
      expect.stringContaining(reason),
      1,
      [1, 2],
    ]);
  });
});
