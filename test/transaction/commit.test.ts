import { DB } from 'tacit-odm';
import { describe, expect, it } from 'vitest';
import { Account, built, useBank } from '../support/bank.js';
import { failure } from '../support/harness.js';
import { startProxy } from '../support/proxy.js';
import { withEnoughTime } from '../support/time-limit.js';

const { numbers, balances, fail, sent, commands, name, raw } = useBank();
const DROPPED = { closeConnection: true };
const concernError = (code: number) => ({ writeConcernError: { code, errmsg: 'not replicated' } });

function writing(log: string[], subject = built({ number: 1 })) {
  return async () => {
    log.push('run');
    DB.afterCommit(() => log.push('committed'));
    DB.afterRollback(() => log.push('rolled back'));
    await subject.save();
  };
}

describe('a commit with an unknown result', () => {
  it.each([
    ['lost connections', DROPPED, 3],
    ['a write concern timeout', concernError(64), 2],
  ])('is repeated after %s, and the callback is not', async (_, how, times) => {
    const log: string[] = [];
    await fail('commitTransaction', how, times);
    await DB.transaction(writing(log));
    expect([log, await numbers()]).toEqual([['run', 'committed'], [1]]);
    expect(sent().filter((command) => command === 'commitTransaction')).toHaveLength(times + 1);
  });

  it('is repeated in the manual form too', async () => {
    await fail('commitTransaction', DROPPED, 3);
    await DB.beginTransaction();
    await Account.create({ number: 1 });
    await DB.commit();
    expect(await numbers()).toEqual([1]);
  });

  it.each([50, 79, 100])('is not repeated after code %i', async (code) => {
    const log: string[] = [];
    await fail('commitTransaction', concernError(code));
    expect((await failure(DB.transaction(writing(log)))).code).toBe('COMMIT_UNKNOWN');
    expect([log, sent()]).toEqual([['run'], ['insert', 'commitTransaction']]);
  });

  it('is what w: 10 on one node gives, though the data is stored', async () => {
    const log: string[] = [];
    const error = await failure(DB.transaction(writing(log), { writeConcern: { w: 10 } }));
    expect([error.code, error.cause.code, log, await numbers()]).toEqual(['COMMIT_UNKNOWN', 100, ['run'], [1]]);
  });

  it('is repeated commitRetries times at most', async () => {
    await fail('commitTransaction', concernError(64), 100);
    const error = await failure(DB.transaction(writing([]), { commitRetries: 2 }));
    expect(error.hasErrorLabel('UnknownTransactionCommitResult')).toBe(true);
    expect(sent()).toEqual(['insert', ...Array(3).fill('commitTransaction')]);
  });

  it('stays unknown at the timeout, and is not called a rollback', async () => {
    await fail('commitTransaction', concernError(64), 1000);
    await withEnoughTime(500, async (timeoutMS) => {
      const log: string[] = [];
      const error = await failure(DB.transaction(writing(log), { timeoutMS }));
      if (!sent().includes('commitTransaction')) return false;
      expect([error.code, log]).toEqual(['COMMIT_UNKNOWN', ['run']]);
      return true;
    });
  });

  it('makes the instances that it saved refuse save until reload', async () => {
    const subject = built({ number: 1 });
    await failure(DB.transaction(() => subject.save(), { writeConcern: { w: 10 } }));
    expect(await failure(subject.save())).toMatchObject({
      code: 'STALE_DOCUMENT',
      message: expect.stringContaining('reload()'),
    });
    await subject.reload();
    subject.balance = 5;
    await subject.save();
    expect(await balances()).toEqual([5]);
  });

  it('leaves an instance new again if reload shows that it was not stored', async () => {
    const subject = built({ number: 1 });
    await fail('commitTransaction', 50);
    expect((await failure(DB.transaction(() => subject.save()))).code).toBe('COMMIT_UNKNOWN');
    expect((await failure(subject.reload())).code).toBe('NOT_FOUND');
    await subject.save();
    expect(await numbers()).toEqual([1]);
  });

  it('can be settled by committing again, which runs the callbacks', async () => {
    const log: string[] = [];
    const subject = built({ number: 1 });
    await fail('commitTransaction', DROPPED, 2);
    await DB.beginTransaction({ commitRetries: 0 });
    await writing(log, subject)();
    expect((await failure(DB.commit())).code).toBe('COMMIT_UNKNOWN');
    await DB.commit();
    await subject.save();
    expect([log, await numbers()]).toEqual([['run', 'committed'], [1]]);
    expect(commands.at(-1)!.command.writeConcern).toMatchObject({ w: 'majority' });
  });

  it('is not lifted by a later transient error', async () => {
    await fail('commitTransaction', concernError(64));
    await DB.beginTransaction({ commitRetries: 0 });
    await Account.create({ number: 1 });
    await failure(DB.commit());
    await fail('commitTransaction', 251);
    const error = await failure(DB.commit());
    await DB.rollback();
    expect([error.code, error.hasErrorLabel('TransientTransactionError')]).toEqual(['COMMIT_UNKNOWN', false]);
  });

  it("is what a refusal of the driver's own resend gives, since the first may have committed", async () => {
    const log: string[] = [];
    await using proxy = await startProxy(name, [Account]);
    proxy.loseNextCommitReply(() => fail('commitTransaction', 11601));
    const error = await failure(DB.within({ connection: proxy.db }, () => DB.transaction(writing(log))));
    expect([error.code, error.codeName, log, await numbers()]).toEqual(['COMMIT_UNKNOWN', 'Interrupted', ['run'], [1]]);
  });

  it('cannot be swallowed by a callback that commits by itself', async () => {
    const work = DB.transaction(
      async () => {
        await Account.create({ number: 1 });
        await DB.commit().catch(() => DB.rollback());
      },
      { writeConcern: { w: 10 } },
    );
    expect((await failure(work)).code).toBe('COMMIT_UNKNOWN');
  });
});

describe('a commit that the server refuses', () => {
  it('passes its error on, and counts as a rollback', async () => {
    const log: string[] = [];
    await fail('commitTransaction', 11601);
    expect(await failure(DB.transaction(writing(log)))).toMatchObject({ name: 'MongoServerError', code: 11601 });
    // Another client can write at once only if the locks of the transaction that the server kept have been freed.
    await raw.collection('accounts').insertOne({ number: 1, balance: 7 }, { maxTimeMS: 10_000 });
    expect([log, await balances()]).toEqual([['run', 'rolled back'], [7]]);
  });

  it('is not hidden by the rollback in a catch block, and admits no other call before that', async () => {
    await fail('commitTransaction', 251);
    await DB.beginTransaction();
    await Account.create({ number: 1 });
    const error = await failure(DB.commit());
    expect(error.codeName).toBe('NoSuchTransaction');
    expect((await failure(Account.create({ number: 2 }))).code).toBe('TRANSACTION_CLOSED');
    expect(await failure(DB.commit())).toBe(error);
    await DB.rollback();
    await Account.create({ number: 3 });
    expect(await numbers()).toEqual([3]);
  });
});

describe('a callback that ends its own transaction', () => {
  it('has its value returned, and its later calls run outside', async () => {
    for (const [number, end] of [
      [1, () => DB.commit()],
      [3, () => DB.rollback()],
    ] as const) {
      const value = await DB.transaction(async () => {
        await Account.create({ number });
        await end();
        return (await Account.create({ number: number + 1 })).number;
      });
      expect(value).toBe(number + 1);
    }
    expect(await numbers()).toEqual([1, 2, 4]);
  });

  it('is not run again once it has committed, whatever it throws', async () => {
    let runs = 0;
    const work = DB.transaction(async () => {
      await Account.create({ number: ++runs });
      await DB.commit();
      await fail('insert', 112);
      await DB.transaction(() => Account.create({ number: 9 }), { retries: 0 });
    });
    expect([(await failure(work)).code, await numbers()]).toEqual(['RETRIES_EXHAUSTED', [1]]);
  });

  it('is run again if its commit fails transiently, caught or not', async () => {
    await fail('commitTransaction', 251, 2);
    const attempts = await DB.transaction(async (transaction) => {
      await Account.create({ number: 1 });
      await (transaction.attempt === 1 ? DB.commit() : DB.commit().catch(() => {}));
      return transaction.attempt;
    });
    expect([attempts, await numbers()]).toEqual([3, [1]]);
  });
});
