import { DB, Entity, Field } from 'tacit-odm';
import { describe, expect, it } from 'vitest';
import { Account, account, built, Stock, useBank } from '../support/bank.js';
import { failure, signal } from '../support/harness.js';

@Entity('plain')
class Plain {
  @Field(Boolean) paid = false;
}

const { fail, stored, balances, numbers } = useBank({ models: [Plain] });
const retryAtCommit = () => fail('commitTransaction', 251);

describe('an instance that a cache hands from one attempt to the next', () => {
  const markPaid = async (order: Account) => order.note === 'paid' || Object.assign(order, { note: 'paid' }).save();

  it.each([
    ['skips its save', () => account(1), markPaid],
    ['skips its save, though it was loaded outside', () => DB.outside(() => account(1)), markPaid],
    [
      'edits it again',
      () => account(1),
      (order: Account) => Object.assign(order, { balance: order.balance - 1 }).save(),
    ],
    ['skips its insert', () => Account.create({ number: 2 }), async (order: Account) => order.number],
  ])('fails a retry that %s', async (_, load, use) => {
    await Account.create({ number: 1 });
    let cached: Promise<Account> | undefined;
    await retryAtCommit();
    const work = DB.transaction(async () => {
      await Stock.create({});
      await use(await (cached ??= load()));
    });
    expect([(await failure(work)).code, await stored('stock'), await balances()]).toEqual(['UNSAFE_RETRY', [], [100]]);
  });

  it('fails a retry that skips the save of a plain class built with new', async () => {
    const order = new Plain();
    await retryAtCommit();
    const work = DB.transaction(
      async () => order.paid || DB.repository(Plain).save(Object.assign(order, { paid: true })),
    );
    expect((await failure(work)).code).toBe('UNSAFE_RETRY');
  });

  it('is stored if the retry saves the same values', async () => {
    await Account.create({ number: 1 });
    let cached: Account | undefined;
    await retryAtCommit();
    await DB.transaction(async () => Object.assign((cached ??= await account(1)), { balance: 5 }).save());
    expect(await balances()).toEqual([5]);
  });
});

it('an instance that is dropped with its attempt fails no retry, and is an ordinary object afterwards', async () => {
  await Account.create({ number: 1 });
  const seen: Account[] = [];
  await retryAtCommit();
  const debitOnce = async ({ attempt }) => {
    seen.push(await account(1));
    if (attempt === 1) await Object.assign(seen[0]!, { balance: 1 }).save();
  };
  await DB.transaction(debitOnce, { onRetry: () => seen[0]!.balance });
  expect(Object.getOwnPropertyDescriptor(seen[0], 'balance')).toMatchObject({ value: 1, writable: true });
  expect([Object.keys(seen[0]!), await balances()]).toEqual([Object.keys(seen[1]!), [100]]);
});

describe('an instance in the using of two transactions', () => {
  const saveTwice = (shared: Account) =>
    Promise.allSettled([1, 2].map(() => DB.transaction(() => shared.save(), { using: [shared] })));

  it('is inserted once if it is new', async () => {
    const results = await saveTwice(built({ number: 1 }));
    expect([results.map(({ status }) => status), await numbers()]).toEqual([['fulfilled', 'fulfilled'], [1]]);
  });

  it('leaves no rejection unhandled when it is the second instance that is held', async () => {
    const [free, held] = await Account.insertMany([{ number: 1 }, { number: 2 }]);
    const [holding, done] = [signal(), signal()];
    const holder = DB.transaction(() => (holding.fire(), done.fired), { using: [held!] });
    await holding.fired;
    const error = await failure(DB.transaction(() => 1, { using: [free!, held!], retries: 0 }));
    done.fire();
    await holder;
    expect(error.code).toBe('STALE_DOCUMENT');
  });

  it('has an earlier append stored once, also by a later save', async () => {
    const shared = await Account.create({ number: 1 });
    shared.tags.push('once');
    await saveTwice(shared);
    await shared.save();
    expect(await stored('accounts')).toMatchObject([{ tags: ['once'] }]);
  });
});

it.each([
  ['skips', false, 'UNSAFE_RETRY', undefined],
  ['repeats', true, undefined, 'paid'],
])(
  'a retry that %s a save which a caught conflict had kept from being sent loses nothing',
  async (_, repeats, code, note) => {
    const outer = await Account.create({ number: 1 });
    await fail('find', 112);
    const work = DB.transaction(async () => {
      await Account.find().catch(() => {});
      if (outer.note === 'paid' && !repeats) return;
      outer.note = 'paid';
      await outer.save();
    });
    expect(await work.catch((error) => error.code)).toBe(code);
    expect((await Account.findById(outer._id))!.note).toBe(note);
  },
);
