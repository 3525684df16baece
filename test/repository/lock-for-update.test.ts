import { DB } from 'tacit-odm';
import { describe, expect, it } from 'vitest';
import { Account, account, useBank } from '../support/bank.js';
import { failure, signal } from '../support/harness.js';

const { balances, sent, stored } = useBank({ readPreference: 'secondaryPreferred' });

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
