import { DB } from 'tacit-odm';
import { expect, it, vi } from 'vitest';
import { Account, useBank } from '../support/bank.js';
import { failure } from '../support/harness.js';

// As on Deno: the hooks can be installed, and are never called.
vi.mock('node:async_hooks', async (original) => ({
  ...(await original<object>()),
  createHook: () => ({ enable() {}, disable() {} }),
}));

const { numbers, sent } = useBank();

it('refuses the manual form before any command, and leaves later writes alone', async () => {
  expect((await failure(DB.beginTransaction())).code).toBe('UNSUPPORTED_RUNTIME');
  expect(sent()).toEqual([]);
  await Account.create({ number: 1 });
  expect(await numbers()).toEqual([1]);
});

it('lets a callback end its transaction, and refuses a write after that', async () => {
  for (const [number, end] of (['commit', 'rollback'] as const).entries()) {
    await DB.transaction(async (tx) => {
      await Account.create({ number });
      await tx[end]();
      expect((await failure(Account.create({ number: 5 }))).code).toBe('TRANSACTION_CLOSED');
      await DB.outside(() => Account.create({ number: 10 + number }));
    });
  }
  expect(await numbers()).toEqual([0, 10, 11]);
});
