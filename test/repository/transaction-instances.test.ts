import { CreatedAt, DB, DeletedAt, Entity, Field, Model, UpdatedAt, Version } from 'tacit-odm';
import { describe, expect, it } from 'vitest';
import { Account, account, built, Stock, useBank } from '../support/bank.js';
import { failure } from '../support/harness.js';

@Entity('notes')
class Note extends Model {
  @Field(String) text = 'a';
  @Field(Object, { optional: true }) extra?: Record<string, unknown>;
  @Version() version!: number;
  @CreatedAt() createdAt!: Date;
  @UpdatedAt() updatedAt!: Date;
  @DeletedAt() deletedAt?: Date | null;
}

@Entity('plain')
class Plain {
  @Field(Number) count = 0;
}

const { numbers, balances, fail, forcedRetries, stored, raw, sent } = useBank({ models: [Note, Plain] });
const rolledBack = (work: () => Promise<unknown>) => DB.transaction(() => work().then(() => DB.rollback()));
const otherWriter = (update: object) => raw.collection('accounts').updateOne({ number: 1 }, update);

describe('after a rollback, an instance', () => {
  it('that was inserted is new again, and takes the same id next time', async () => {
    const note = new Note();
    const before = { ...note };
    let id;
    await rolledBack(async () => (id = (await note.save())._id));
    expect({ ...note }).toStrictEqual(before);
    await note.save();
    expect(await stored('notes')).toMatchObject([{ _id: id, version: 1 }]);
  });

  it('that was updated keeps its edits unsaved, with its old version and timestamp', async () => {
    const note = await Note.create({});
    const before = { ...note };
    await rolledBack(async () => {
      note.text = 'b';
      await note.save();
      note.text = 'c';
      await note.save();
    });
    expect({ ...note }).toEqual({ ...before, text: 'c' });
    await DB.transaction(() => note.save());
    expect(await stored('notes')).toMatchObject([{ text: 'c', version: 2 }]);
  });

  it('that was deleted, softly or not, is back', async () => {
    const [note, subject] = await Promise.all([Note.create({}), Account.create({ number: 1 })]);
    await rolledBack(() => Promise.all([note.delete(), subject.delete()]));
    expect([note.deletedAt, note.version]).toEqual([undefined, 1]);
    await Promise.all([note.delete(), subject.delete()]);
    expect([await Note.count(), await numbers()]).toEqual([0, []]);
  });

  it('that was reloaded loses what it loaded, and keeps what the program assigned', async () => {
    const subject = await Account.create({ number: 1 });
    subject.tags.push('before');
    await rolledBack(async () => {
      await Account.updateOne({ number: 1 }, { balance: 1 });
      await subject.reload();
      subject.note = 'after';
    });
    expect(subject).toMatchObject({ balance: 100, tags: ['before'], note: 'after' });
    await subject.save();
    expect(await stored('accounts')).toMatchObject([{ balance: 100, tags: ['before'], note: 'after' }]);
  });

  it('that was first loaded after a write to its collection refuses save until reload', async () => {
    await Promise.all([Account.create({ number: 1 }), Stock.create({})]);
    const loaded: any[] = [];
    await rolledBack(async () => {
      loaded.push(await account(1));
      await Account.updateOne({ number: 1 }, { balance: 1 });
      loaded.push(await Stock.findOne(), await account(1));
    });
    for (const instance of loaded) instance.note = 'x';
    await Promise.all([loaded[0].save(), loaded[1].save()]);
    expect((await failure(loaded[2].save())).code).toBe('STALE_DOCUMENT');
    await (await loaded[2].reload()).save();
    expect(loaded[2].balance).toBe(100);
  });
});

describe.each(forcedRetries)('after %s, an outer instance', (_, force) => {
  it('that was edited before the transaction is stored, once', async () => {
    const outer = await Account.create({ number: 1 });
    outer.balance = 55;
    outer.tags.push('once');
    await force();
    await DB.transaction(() => outer.save());
    expect(await stored('accounts')).toMatchObject([{ balance: 55, tags: ['once'] }]);
  });

  it('that is given the same value by each attempt is stored, whatever our timestamps', async () => {
    const outer = await Note.create({});
    await force();
    await DB.transaction(() => Object.assign(outer, { text: 'b' }).save());
    expect(await stored('notes')).toMatchObject([{ text: 'b', version: 2 }]);
  });

  it('that is new is inserted once', async () => {
    const [outer, note] = [built({ number: 1 }), new Note()];
    await force();
    await DB.transaction(async () => {
      await note.save();
      outer.note = note._id.toHexString();
      await outer.save();
    });
    expect([await numbers(), (await stored('notes')).length, outer.note]).toEqual([[1], 1, note._id.toHexString()]);
  });

  it.each([
    ['balance', (outer: Account) => (outer.balance -= 10)],
    ['tags', (outer: Account) => outer.tags.push('again')],
    ['note', (outer: Account) => (outer.note = outer.note ? undefined : 'toggled')],
  ])('whose %s is edited twice fails with UNSAFE_RETRY, caught or not', async (field, edit) => {
    const outer = await Account.create({ number: 1 });
    await force();
    const work = DB.transaction(async () => {
      edit(outer);
      await outer.save().catch((error) => (field === 'tags' ? undefined : Promise.reject(error)));
    });
    const error = await failure(work);
    expect(field === 'tags' ? error.cause : error).toMatchObject({
      code: 'UNSAFE_RETRY',
      message: expect.stringMatching(`"${field}".*using`),
    });
    expect(await stored('accounts')).toEqual([{ _id: outer._id, number: 1, balance: 100, tags: [] }]);
  });

  it('whose save the rerun skips, because it sees the first edit, is not lost in silence', async () => {
    const outer = await Account.create({ number: 1 });
    await force();
    const work = DB.transaction(async () => {
      if (outer.note !== 'paid') await Object.assign(outer, { note: 'paid' }).save();
    });
    expect((await failure(work)).code).toBe('UNSAFE_RETRY');
  });

  it('that is saved several times with fixed values is stored', async () => {
    const outer = await Account.create({ number: 1 });
    await force();
    await DB.transaction(async () => {
      await Object.assign(outer, { balance: 1 }).save();
      await Object.assign(outer, { note: 'n' }).save();
      await Object.assign(outer, { balance: 2 }).save();
    });
    expect(await stored('accounts')).toMatchObject([{ balance: 2, note: 'n' }]);
  });

  it('that each attempt reloads first may be edited freely', async () => {
    const outer = await Account.create({ number: 1 });
    await force();
    const attempts = await DB.transaction(async ({ attempt }) => {
      (await outer.reload()).balance -= 10;
      await outer.save();
      return attempt;
    });
    expect([attempts, await balances()]).toEqual([2, [90]]);
  });
});

describe('an outer instance that is first saved in a rerun', () => {
  const run = async (edit: (outer: Account) => unknown) => {
    const outer = await Account.create({ number: 1 });
    await fail('insert', 112);
    let callbacks = 0;
    const attempts = await DB.transaction(
      async ({ attempt }) => {
        DB.afterCommit(() => callbacks++);
        edit(outer);
        await Stock.create({});
        await outer.save();
        return attempt;
      },
      { retries: 1 },
    );
    return [attempts, callbacks];
  };

  it('fails if the callback edits it', async () => {
    expect((await failure(run((outer) => (outer.balance -= 10)))).code).toBe('UNSAFE_RETRY');
    expect([await balances(), await stored('stock')]).toEqual([[100], []]);
  });

  it('commits after one more run, uncounted, if that saves the same', async () => {
    expect(await run((outer) => (outer.balance = 55))).toEqual([3, 1]);
    expect([await balances(), (await stored('stock')).length]).toEqual([[55], 1]);
  });

  it('is not what an instance built or loaded inside the callback is', async () => {
    await Account.create({ number: 1 });
    await fail('insert', 112);
    const attempts = await DB.transaction(async ({ attempt }) => {
      await Promise.all([new Stock().save(), DB.repository(Plain).create({})]);
      await Object.assign(await DB.outside(() => account(1)), { balance: attempt }).save();
      return attempt;
    });
    expect([attempts, await balances()]).toEqual([2, [2]]);
  });

  it('may be a plain class built with new, which costs one more run and no more', async () => {
    await fail('insert', 112);
    const attempts = await DB.transaction(
      async ({ attempt }) => (await DB.repository(Plain).save(new Plain())) && attempt,
    );
    expect([attempts, (await stored('plain')).length]).toEqual([3, 1]);
  });

  it('fails in the end if every run saves a different one', async () => {
    const queue = Array.from({ length: 9 }, () => new Stock());
    await fail('find', 112);
    const work = DB.transaction(() => Stock.findOne().then(() => queue.pop()!.save()));
    expect([(await failure(work)).code, await stored('stock')]).toEqual(['UNSAFE_RETRY', []]);
  });
});

describe('saving an outer instance that another writer has changed', () => {
  it.each([
    ['balance', { $set: { balance: 50 } }, (outer: Account) => (outer.balance -= 10)],
    ['note', { $set: { note: 'theirs' } }, (outer: Account) => (outer.note = 'ours')],
    ['tags', { $push: { tags: 'theirs' } }, (outer: Account) => (outer.tags = ['ours'])],
  ])('fails if it would overwrite their %s', async (field, update, edit) => {
    const outer = await Account.create({ number: 1 });
    await otherWriter(update);
    const theirs = await stored('accounts');
    edit(outer);
    const error = await failure(DB.transaction(() => outer.save()));
    expect([error.code, error.message, await stored('accounts')]).toEqual([
      'STALE_DOCUMENT',
      expect.stringContaining(`"${field}"`),
      theirs,
    ]);
  });

  it('keeps their change to another field, with one command', async () => {
    const outer = await Account.create({ number: 1 });
    await otherWriter({ $set: { note: 'theirs' } });
    sent();
    await DB.transaction(() => Object.assign(outer, { balance: 1 }).save());
    expect([sent(), await stored('accounts')]).toMatchObject([
      ['update', 'commitTransaction'],
      [{ balance: 1, note: 'theirs' }],
    ]);
  });

  it('is not suspected over keys that JavaScript reorders', async () => {
    await raw.collection('notes').insertOne({
      text: 'a',
      extra: {
        list: [
          new Map([
            ['2', 1],
            ['1', 1],
          ]),
        ],
      },
      version: 1,
      createdAt: new Date(),
      updatedAt: new Date(),
    });
    const outer = (await Note.findOne())!;
    await DB.transaction(() => Object.assign(outer, { extra: { list: [] } }).save());
    expect(await stored('notes')).toMatchObject([{ extra: { list: [] } }]);
  });

  it('fails with NOT_FOUND if they deleted it, and dooms nothing', async () => {
    const outer = await Account.create({ number: 1 });
    await raw.collection('accounts').deleteMany({});
    await DB.transaction(async () => {
      expect((await failure(Object.assign(outer, { balance: 1 }).save())).code).toBe('NOT_FOUND');
      await Account.create({ number: 2 });
    });
    expect(await numbers()).toEqual([2]);
  });
});

describe('an instance that an open transaction has saved', () => {
  it('cannot be saved from elsewhere, where its values would pass for stored', async () => {
    const shared = await Account.create({ number: 1 });
    const transaction = await (async () => await DB.beginTransaction())();
    await transaction.run(async () => {
      await Object.assign(shared, { balance: 55 }).save();
      expect((await failure(DB.outside(() => shared.save()))).code).toBe('BLOCKED_BY_PARENT');
    });
    for (const save of [() => shared.save(), () => DB.transaction(() => shared.save())]) {
      expect((await failure(save)).code).toBe('STALE_DOCUMENT');
    }
    await transaction.rollback();
    await shared.save();
    expect(await balances()).toEqual([55]);
  });
});

describe('a version', () => {
  it('stops a stale save or delete, in a transaction or not', async () => {
    const first = await Stock.create({});
    const second = (await Stock.findById(first._id))!;
    await Object.assign(first, { count: 1 }).save();
    second.note = 'late';
    const errors = [
      await failure(second.save()),
      await failure(second.delete()),
      await failure(DB.transaction(() => second.save())),
    ];
    expect(errors.map(({ code }) => code)).toEqual(Array(3).fill('STALE_DOCUMENT'));
    expect(await stored('stock')).toEqual([{ _id: first._id, count: 1, version: 2 }]);
  });

  it('that is stored as an int64 stays one', async () => {
    await raw.collection('stock').insertOne({ count: 1, version: 7n });
    const stock = (await Stock.findOne())!;
    for (const count of [2, 3]) await Object.assign(stock, { count }).save();
    expect([stock.version, await stored('stock', { version: { $type: 'long', $eq: 9 } })]).toMatchObject([
      9,
      [{ count: 3 }],
    ]);
  });

  it('that the program assigns must be the stored one', async () => {
    const stock = await Object.assign(await Stock.create({}), { count: 1 }).save();
    expect((await failure(Object.assign(stock, { count: 2, version: 1 }).save())).code).toBe('STALE_DOCUMENT');
  });
});
