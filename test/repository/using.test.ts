import { DB } from 'tacit-odm';
import { describe, expect, it } from 'vitest';
import { Account, built, Stock, useBank } from '../support/bank.js';
import { failure, signal } from '../support/harness.js';

const { balances, fail, forcedRetries, stored, raw, sent } = useBank();
const otherWriter = (collection: string, update: object) => raw.collection(collection).updateOne({}, update);
const debit = (subject: Account) =>
  DB.transaction(() => Object.assign(subject, { balance: subject.balance - 10 }).save(), { using: [subject] });

describe.each(forcedRetries)('after %s, using', (_, force) => {
  it('applies an edit once, and keeps an unsaved one from before', async () => {
    const subject = await Account.create({ number: 1 });
    subject.tags.push('before');
    await force();
    await DB.transaction(
      async () => {
        subject.balance -= 10;
        subject.tags.push('inside');
        await subject.save();
      },
      { using: [subject] },
    );
    expect(await stored('accounts')).toMatchObject([{ balance: 90, tags: ['before', 'inside'] }]);
    expect(subject.balance).toBe(90);
  });

  it('resets a new instance', async () => {
    const subject = built({ number: 1 });
    await force();
    await debit(subject);
    expect(await balances()).toEqual([90]);
  });

  it('holds for the outermost transaction when a joining scope names it', async () => {
    const subject = await Account.create({ number: 1 });
    await force();
    await DB.transaction(async () => {
      await debit(subject);
      await Promise.all([debit(subject), debit(subject)]);
      subject.balance -= 1;
      await subject.save();
    });
    expect(await balances()).toEqual([69]);
  });

  it('in a joining scope does not cover an edit that the outer callback makes before it', async () => {
    const subject = await Account.create({ number: 1 });
    await force();
    const work = DB.transaction(async () => {
      subject.balance -= 1;
      await Stock.create({});
      await debit(subject);
    });
    expect([(await failure(work)).code, await balances()]).toEqual(['UNSAFE_RETRY', [100]]);
  });
});

describe('using', () => {
  it('refreshes its instances with one query', async () => {
    const subjects = await Account.insertMany([{ number: 1 }, { number: 2 }]);
    await otherWriter('accounts', { $set: { balance: 50 } });
    sent();
    const seen = await DB.transaction(() => subjects.map(({ balance }) => balance), { using: subjects });
    expect([seen, sent()]).toEqual([
      [50, 100],
      ['find', 'commitTransaction'],
    ]);
  });

  it('takes a newer version when there is no unsaved edit', async () => {
    const stock = await Stock.create({});
    await otherWriter('stock', { $inc: { count: 1, version: 1 } });
    await DB.transaction(() => Object.assign(stock, { count: stock.count + 1 }).save(), { using: [stock] });
    expect(await stored('stock')).toMatchObject([{ count: 12, version: 3 }]);
  });

  it('refuses an unsaved edit whose field, or version, has changed meanwhile', async () => {
    const [subject, stock] = await Promise.all([Account.create({ number: 1 }), Stock.create({})]);
    subject.balance = 1;
    stock.note = 'ours';
    await Promise.all([
      otherWriter('accounts', { $set: { balance: 50 } }),
      otherWriter('stock', { $inc: { version: 1 } }),
    ]);
    for (const instance of [subject, stock]) {
      expect((await failure(DB.transaction(() => instance.save(), { using: [instance] }))).code).toBe('STALE_DOCUMENT');
    }
    expect([subject.balance, stock.note]).toEqual([1, 'ours']);
  });

  it('fails with NOT_FOUND for a deleted document, and leaves a manual caller outside', async () => {
    const subject = await Account.create({ number: 1 });
    await raw.collection('accounts').deleteMany({});
    expect((await failure(debit(subject))).code).toBe('NOT_FOUND');
    await DB.beginTransaction({ using: [subject] }).catch(() => {});
    expect(DB.currentTransaction).toBeUndefined();
  });

  it('resets its instances on a rollback, in the manual form too', async () => {
    const subject = await Account.create({ number: 1 });
    subject.note = 'before';
    await DB.beginTransaction({ using: [subject] });
    subject.balance = 0;
    subject.tags.push('inside');
    await subject.save();
    await DB.rollback();
    expect(subject).toMatchObject({ balance: 100, tags: [], note: 'before' });
    await subject.save();
    expect(await stored('accounts')).toMatchObject([{ balance: 100, note: 'before' }]);
  });

  it('lets concurrent transactions share one instance', async () => {
    const subject = await Account.create({ number: 1 });
    await fail('commitTransaction', 251);
    await Promise.all([debit(subject), debit(subject), debit(subject)]);
    expect([await balances(), subject.balance]).toEqual([[70], 70]);
  });

  it('makes a transaction wait for a slow one that has the same instance, and refuses one that cannot', async () => {
    const subject = await Account.create({ number: 1 });
    const [edited, gaveWay] = [signal(), signal()];
    const slow = DB.transaction(
      async () => {
        subject.balance -= 10;
        edited.fire();
        await gaveWay.fired;
        await subject.save();
      },
      { using: [subject] },
    );
    await edited.fired;
    expect((await failure(DB.beginTransaction({ using: [subject] }))).code).toBe('STALE_DOCUMENT');
    const edit = () => Object.assign(subject, { balance: subject.balance - 10 }).save();
    await Promise.all([slow, DB.transaction(edit, { using: [subject], onRetry: () => gaveWay.fire() })]);
    expect(await balances()).toEqual([80]);
  });

  it("lets a separate inner transaction have the parent's instance only until the parent has edited it", async () => {
    const subject = await Account.create({ number: 1 });
    const inner = () => DB.transaction(() => subject.balance, { using: [subject], propagation: 'requires_new' });
    await DB.transaction(
      async () => {
        expect(await inner()).toBe(100);
        subject.balance -= 10;
        expect((await failure(inner())).code).toBe('STALE_DOCUMENT');
        await subject.save();
      },
      { using: [subject] },
    );
    expect(await balances()).toEqual([90]);
  });

  it('runs once more if work left over from an attempt edits the instance during the next', async () => {
    const subject = await Account.create({ number: 1 });
    const rerunning = signal();
    await fail('insert', 112);
    const attempts = await DB.transaction(
      async ({ attempt }) => {
        const slowBranch = (attempt === 1 ? rerunning.fired : Account.count()).then(() => {
          subject.balance -= 10;
          return subject.save();
        });
        if (attempt === 2) rerunning.fire();
        await Promise.all([Stock.create({}), slowBranch]);
        return attempt;
      },
      { using: [subject], retries: 1 },
    );
    expect([attempts, await balances()]).toEqual([3, [90]]);
  });

  it("does not adopt another transaction's edit in progress", async () => {
    const subject = await Account.create({ number: 1 });
    const [edited, joined] = [signal(), signal()];
    const abandoned = DB.transaction(
      async () => {
        subject.balance = 0;
        edited.fire();
        await joined.fired;
        await DB.rollback();
      },
      { using: [subject] },
    );
    await edited.fired;
    const second = debit(subject);
    joined.fire();
    await Promise.all([abandoned, second]);
    expect(await balances()).toEqual([90]);
  });
});

describe('the edit of a transaction that has rolled back is not stored', () => {
  it('by other work that saves the instance while it is in using', async () => {
    const subject = await Account.create({ number: 1 });
    const [edited, saved] = [signal(), signal()];
    const work = async () => {
      subject.balance -= 10;
      edited.fire();
      await saved.fired;
      await DB.rollback();
    };
    const holder = DB.transaction(work, { using: [subject] });
    await edited.fired;
    const refusals = [await failure(subject.save()), await failure(DB.transaction(() => subject.save()))];
    saved.fire();
    await holder;
    expect(refusals.map(({ code }) => code)).toEqual(['STALE_DOCUMENT', 'STALE_DOCUMENT']);
    expect([await balances(), subject.balance]).toEqual([[100], 100]);
  });

  it('by a later save, if the callback has gone on after the rollback', async () => {
    const subject = await Account.create({ number: 1 });
    const controller = new AbortController();
    const [told, refused] = [signal(), signal()];
    const work = async () => {
      controller.abort();
      await told.fired;
      subject.balance -= 10;
      await subject.save().catch(() => refused.fire());
    };
    await failure(DB.transaction(work, { using: [subject], signal: controller.signal }));
    told.fire();
    await refused.fired;
    const refusals = [await failure(debit(subject)), await failure(subject.save())];
    expect(refusals.map(({ code }) => code)).toEqual(['STALE_DOCUMENT', 'STALE_DOCUMENT']);
    await subject.reload();
    await debit(subject);
    expect(await balances()).toEqual([90]);
  });
});
