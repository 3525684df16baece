import { DB } from 'tacit-odm';
import { afterEach, expect, it, vi } from 'vitest';
import { Account, useBank } from '../support/bank.js';

const { fail, numbers } = useBank();

afterEach(() => void vi.useRealTimers());

it('retries a transaction while the timers are fake, and does not time it out when they advance', async () => {
  await fail('insert', 112, 2);
  vi.useFakeTimers();
  const attempt = await DB.transaction(async (tx) => {
    vi.advanceTimersByTime(3_600_000);
    await Account.create({ number: 1 });
    return tx.attempt;
  });
  expect([attempt, await numbers()]).toEqual([3, [1]]);
});

it('finds the real timers and clock behind fakes that were there first', async () => {
  const before = Date.now();
  vi.useFakeTimers({ now: 0 });
  vi.resetModules();
  const { nextTurn, now, sleep, wallClock } = await import('../../src/runtime/index.js');
  const start = now();
  await Promise.all([sleep(2), nextTurn()]);
  expect([now() > start, wallClock() >= before, Date.now()]).toEqual([true, true, 0]);
});
