import { setImmediate as nextTurn } from 'node:timers/promises';
import { DB } from 'tacit-odm';
import { describe, expect, it } from 'vitest';
import { Account, captureWarnings, useBank } from '../support/bank.js';
import { failure } from '../support/harness.js';

const { numbers } = useBank();

describe('a call that is refused while commit waits', () => {
  it.each([[[1]], [[1, 3]]])('dooms, so that half of the work for %j does not commit', async (firsts) => {
    const work = DB.transaction(() => {
      const pair = (number: number) => Account.create({ number }).then(() => Account.create({ number: number + 1 }));
      for (const first of firsts) pair(first).catch(() => {});
    });
    expect(await failure(work)).toMatchObject({ code: 'TRANSACTION_DOOMED', cause: { code: 'TRANSACTION_CLOSED' } });
    expect(await numbers()).toEqual([]);
  });
});

describe('a manual transaction that writes went past', () => {
  const start = async () => await nextTurn().then(async () => await DB.beginTransaction());
  async function warningsOf(work: () => Promise<unknown>) {
    using capture = captureWarnings();
    await work();
    await nextTurn();
    return capture.warnings.map(({ code }) => code);
  }

  it.each([
    ['Promise.all', async () => (await Promise.all([DB.beginTransaction(), nextTurn()]))[0]],
    ['Promise.race', async () => await Promise.race([DB.beginTransaction(), new Promise<never>(() => {})])],
    ['an async wrapper', start],
  ])('warns if it was begun under %s', async (_, begin) => {
    const warnings = await warningsOf(async () => {
      const tx = await begin();
      await Account.create({ number: 1 });
      await DB.transaction(() => Account.create({ number: 2 }));
      await tx.rollback();
    });
    const isRolledBack = (await numbers()).length === 0;
    expect(warnings).toEqual(isRolledBack ? [] : ['NO_TRANSACTION']);
  });

  it('warns if its caller fell out of it at a yield', async () => {
    async function* work() {
      const tx = await DB.beginTransaction();
      await Account.create({ number: 1 });
      yield;
      await Account.create({ number: 2 });
      await tx.commit();
    }
    const consume = async () => {
      for await (const _ of work());
    };
    expect(await warningsOf(consume)).toEqual(['NO_TRANSACTION']);
  });

  it('is quiet for the wrapper with run, and for a caller inside it, whatever others write', async () => {
    const wrapped = async () => {
      const tx = await start();
      await tx.run(() => Account.create({ number: 1 }));
      await tx.commit();
    };
    const direct = async () => {
      const tx = await DB.beginTransaction();
      await Account.create({ number: 2 });
      await tx.commit();
    };
    const other = () =>
      nextTurn()
        .then(nextTurn)
        .then(() => Account.create({ number: 3 }));
    expect(await warningsOf(() => Promise.all([wrapped(), direct(), other()]))).toEqual([]);
  });

  it('is quiet for a begin that fails while others write', async () => {
    const gone = await Account.create({ number: 1 });
    await Account.deleteOne({ number: 1 });
    const begin = async () => void (await DB.beginTransaction({ using: [gone] }));
    const other = () => nextTurn().then(() => Account.create({ number: 2 }));
    const both = () => Promise.all([other(), expect(begin()).rejects.toThrow()]);
    expect(await warningsOf(both)).toEqual([]);
  });
});

it("a queue that callers share runs a bound task in its own caller's transaction", async () => {
  const tasks: (() => Promise<unknown>)[] = [];
  const enqueue = (task: () => Promise<unknown>) => new Promise((resolve) => tasks.push(() => task().then(resolve)));
  const first = DB.transaction(() => enqueue(DB.bind(() => Account.create({ number: 1 }))));
  const second = DB.transaction(async () => {
    await tasks[0]!();
    throw new Error('the caller that drives the queue fails');
  });
  await Promise.all([first, failure(second)]);
  expect(await numbers()).toEqual([1]);
});
