import { DB, type Propagation } from 'tacit-odm';
import { describe, expect, it } from 'vitest';
import { Account, account, Stock, useBank } from '../support/bank.js';
import { failure } from '../support/harness.js';

const { numbers, balances, fail, sent, stored } = useBank();
const outerFailure = new Error('the outer scope failed');

describe('propagation', () => {
  const inner = (propagation: Propagation) =>
    DB.transaction(async (transaction) => (await Account.create({ number: 2 })) && transaction !== undefined, {
      propagation,
    });

  it.each([
    ['required', true, []],
    ['mandatory', true, []],
    ['supports', true, []],
    ['requires_new', true, [2]],
    ['not_supported', false, [2]],
    ['never', 'TRANSACTION_IN_PROGRESS', []],
  ] as const)('%s under a transaction that rolls back', async (propagation, expected, left) => {
    let result;
    const work = DB.transaction(async () => {
      await Account.create({ number: 1 });
      result = await inner(propagation).catch(({ code }) => code);
      throw outerFailure;
    });
    expect([await failure(work), result, await numbers()]).toEqual([outerFailure, expected, left]);
  });

  it.each([
    ['required', true],
    ['requires_new', true],
    ['supports', false],
    ['not_supported', false],
    ['never', false],
    ['mandatory', 'NO_TRANSACTION'],
  ] as const)('%s with no transaction', async (propagation, expected) => {
    expect(await inner(propagation).catch(({ code }) => code)).toBe(expected);
    expect(sent().includes('commitTransaction')).toBe(expected === true);
  });

  it('leaves retrying to the outermost scope', async () => {
    await fail('insert', 112);
    const runs: string[] = [];
    await DB.transaction(async () => {
      runs.push('outer');
      await DB.transaction(() => Account.create({ number: runs.push('inner') }), { retries: 0 });
    });
    expect([runs, await numbers()]).toEqual([['outer', 'inner', 'outer', 'inner'], [4]]);
  });

  it('runs work that is apart once for each attempt, and shows it none of the parent', async () => {
    await fail('update', 112);
    await DB.transaction(async () => {
      await Account.create({ number: 1 });
      await DB.outside(() => Stock.create({}));
      await DB.transaction(async () => Stock.create({ count: await Account.count() }), { propagation: 'requires_new' });
      await Account.updateOne({ number: 1 }, { balance: 5 });
    });
    expect((await stored('stock')).map(({ count }) => count)).toEqual([10, 0, 10, 0]);
  });

  it.each([
    [{}, { readConcern: 'snapshot' }, false],
    [{ readConcern: 'majority' }, { readConcern: { level: 'snapshot' } }, false],
    [{ readConcern: 'snapshot' }, { readConcern: 'majority' }, true],
    [{ writeConcern: { w: 1 } }, { writeConcern: { w: 'majority' } }, false],
    [{ writeConcern: { w: 1 } }, { writeConcern: { journal: true } }, false],
    [{ writeConcern: { w: 'majority' } }, { writeConcern: { w: 1 } }, true],
    [{ writeConcern: { w: 'majority' } }, { writeConcern: { w: 'majority', journal: true } }, true],
  ] as const)('in %j, a scope that asks for %j may join: %s', async (outer, asked, joins) => {
    const result = await DB.transaction(() => DB.transaction(() => true, asked).catch(({ code }) => code), outer);
    expect(result).toBe(joins || 'NOT_ALLOWED_IN_TRANSACTION');
  });
});

describe('a manual scope that joins', () => {
  it('commits nothing by itself', async () => {
    for (const [number, end] of [
      [1, () => DB.rollback()],
      [2, () => DB.commit()],
    ] as const) {
      await DB.beginTransaction();
      await DB.beginTransaction({ propagation: 'required' });
      await Account.create({ number });
      await DB.commit();
      expect(await numbers()).toEqual([]);
      await end();
    }
    expect(await numbers()).toEqual([2]);
  });

  it("cannot end a callback's transaction by committing twice", async () => {
    const work = DB.transaction(async () => {
      await DB.beginTransaction({ propagation: 'required' });
      await Account.create({ number: 1 });
      await DB.commit();
      await DB.commit();
      throw outerFailure;
    });
    expect([await failure(work), await numbers()]).toEqual([outerFailure, []]);
  });

  it.each([
    ['rolls back', () => DB.rollback()],
    ['never ends', async () => {}],
  ])('dooms the transaction if it writes and %s', async (_, end) => {
    const work = DB.transaction(async () => {
      await DB.beginTransaction({ propagation: 'required' });
      await Account.create({ number: 1 });
      await end();
    });
    expect([(await failure(work)).code, await numbers()]).toEqual(['TRANSACTION_DOOMED', []]);
  });

  it('has its signal obeyed while it is open, and no longer', async () => {
    const join = async (number: number, controller: AbortController, isAbortedInside: boolean) => {
      await DB.beginTransaction({ propagation: 'required', signal: controller.signal });
      await Account.create({ number });
      if (isAbortedInside) controller.abort();
      await DB.commit();
      controller.abort();
    };
    await DB.transaction(() => join(1, new AbortController(), false));
    expect((await failure(DB.transaction(() => join(2, new AbortController(), true)))).name).toBe('AbortError');
    expect(await numbers()).toEqual([1]);
  });

  it('dooms nothing if it rolls back having written nothing', async () => {
    await DB.transaction(async () => {
      await DB.beginTransaction({ propagation: 'required' });
      await DB.rollback();
      await Account.create({ number: 1 });
    });
    expect(await numbers()).toEqual([1]);
  });
});

describe('a write to what the suspended parent wrote', () => {
  const ways = {
    outside: (work: () => Promise<unknown>) => DB.outside(work),
    requires_new: (work: () => Promise<unknown>) => DB.transaction(work, { propagation: 'requires_new' }),
    'a manual requires_new': async (work: () => Promise<unknown>) => {
      await using _transaction = await DB.beginTransaction({ propagation: 'requires_new' });
      await work();
    },
  };

  it.each(Object.entries(ways))('fails through %s: at once by id, and soon by another filter', async (_, apart) => {
    const { _id } = await Account.create({ number: 1 });
    await DB.transaction(async () => {
      const found = await account(1);
      found.balance = 1;
      await found.save();
      sent();
      expect((await failure(apart(() => Account.updateOne({ _id }, { balance: 2 })))).code).toBe('BLOCKED_BY_PARENT');
      expect(sent()).toEqual([]);
      expect((await failure(apart(() => Account.updateOne({ number: 1 }, { balance: 2 })))).code).toBe(
        'BLOCKED_BY_PARENT',
      );
    });
    expect(await balances()).toEqual([1]);
  });

  it("fails soon also if the parent's write had not been answered yet", async () => {
    const { _id } = await Account.create({ number: 1 });
    await DB.transaction(async () => {
      await Account.count();
      await fail('findAndModify', { blockConnection: true, blockTimeMS: 200 });
      const own = Account.updateOne({ _id }, { balance: 1 });
      const apart = failure(DB.outside(() => Account.findOneAndUpdate({ _id }, { balance: 2 })));
      expect((await Promise.all([own, apart]))[1].code).toBe('BLOCKED_BY_PARENT');
    });
    expect(await balances()).toEqual([1]);
  });

  it("is not blamed for a separate transaction's own exhaustion, which does not rerun the parent", async () => {
    let runs = 0;
    const work = DB.transaction(async () => {
      await Account.create({ number: ++runs });
      await fail('insert', 112, 2);
      await DB.transaction(() => Account.create({ number: 9 }), { propagation: 'requires_new', retries: 1 });
    });
    expect([(await failure(work)).code, runs]).toEqual(['RETRIES_EXHAUSTED', 1]);
  });

  it('is fine once the parent has ended', async () => {
    await DB.transaction(async () => {
      const created = await Account.create({ number: 1 });
      DB.afterCommit(() => Account.updateOne({ _id: created._id }, { balance: 2 }));
    });
    expect(await balances()).toEqual([2]);
  });
});

it("an upsert outside that waits for its parent's insert is refused, though the server ignores its time limit", async () => {
  const work = DB.transaction(async () => {
    await Account.create({ number: 1 });
    await DB.outside(() => Account.updateOne({ number: 1 }, { balance: 5 }, { upsert: true }));
  });
  expect((await failure(work)).code).toBe('BLOCKED_BY_PARENT');
  // The server may go on with the upsert once the parent has ended, and the next test must not meet that.
  await Account.updateOne({ number: 1 }, { balance: 5 }, { upsert: true });
});
