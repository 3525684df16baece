import { DB } from 'tacit-odm';
import { describe, expect, it } from 'vitest';
import { Account, captureWarnings, useBank } from '../support/bank.js';
import { failure, signal } from '../support/harness.js';
import { withEnoughTime } from '../support/time-limit.js';

const { numbers, sent, fail, stored } = useBank();
const codeOf = async (work: Promise<unknown>) => (await failure(work)).code;

describe('the manual form', () => {
  it('covers the functions that it calls, those with a transaction of their own too', async () => {
    const helper = () => DB.transaction(() => Account.create({ number: 1 }));
    const transaction = await DB.beginTransaction();
    expect(DB.currentTransaction).toBe(transaction);
    await helper();
    expect(await Account.count()).toBe(1);
    await DB.rollback();
    expect([transaction.state, DB.currentTransaction, await numbers()]).toEqual(['aborted', undefined, []]);
  });

  it('gives a transient error to the caller, who may begin again', async () => {
    await fail('insert', 112);
    const labels: boolean[] = [];
    for (let done = false; !done;) {
      await DB.beginTransaction();
      try {
        await Account.create({ number: 1 });
        await DB.commit();
        done = true;
      } catch (error: any) {
        await DB.rollback();
        labels.push(error.hasErrorLabel('TransientTransactionError'));
      }
    }
    expect([labels, await numbers()]).toEqual([[true], [1]]);
  });

  it('leaves a caller whose helper committed in the ended transaction, so that nothing autocommits', async () => {
    const finish = async () => await DB.commit();
    await DB.beginTransaction();
    await finish();
    expect(await codeOf(Account.create({ number: 1 }))).toBe('TRANSACTION_CLOSED');
  });

  it('leads back into the parent when it was begun through outside', async () => {
    await DB.transaction(async () => {
      await DB.outside(() => DB.beginTransaction());
      await Account.create({ number: 1 });
      await DB.commit();
      await Account.create({ number: 2 });
      await DB.rollback();
    });
    expect(await numbers()).toEqual([1]);
  });

  it('is rolled back at its timeout, with a warning that shows where it began', async () => {
    using capture = captureWarnings();
    await withEnoughTime(200, async function leakyService(timeoutMS) {
      const rolledBack = signal();
      await DB.beginTransaction({ timeoutMS });
      DB.afterRollback(rolledBack.fire);
      const written = await Account.create({ number: 1 }).catch(() => undefined);
      await rolledBack.fired;
      expect(await failure(Account.count())).toMatchObject({
        code: 'TRANSACTION_CLOSED',
        cause: { code: 'TRANSACTION_TIMEOUT' },
      });
      expect(await codeOf(DB.commit())).toBe('TRANSACTION_TIMEOUT');
      await DB.rollback();
      if (written === undefined) return false;
      await Account.create({ number: 1, balance: 7 });
      return true;
    });
    expect((await capture.first).message).toContain('leakyService');
    expect(await stored('accounts')).toMatchObject([{ balance: 7 }]);
  });

  it('is rolled back by its signal, after which rollback is quiet', async () => {
    const controller = new AbortController();
    await DB.beginTransaction({ signal: controller.signal });
    await Account.create({ number: 1 });
    controller.abort();
    expect((await failure(DB.commit())).name).toBe('AbortError');
    await DB.rollback();
    expect([DB.currentTransaction, await numbers()]).toEqual([undefined, []]);
  });
});

describe('illegal moves', () => {
  it('have their own codes', async () => {
    expect([await codeOf(DB.commit()), await codeOf(DB.rollback())]).toEqual(['NO_TRANSACTION', 'NO_TRANSACTION']);
    await DB.beginTransaction();
    expect(await codeOf(DB.beginTransaction())).toBe('TRANSACTION_IN_PROGRESS');
    await DB.rollback();
    expect([await codeOf(DB.commit()), await codeOf(DB.rollback())]).toEqual([
      'COMMIT_AFTER_ROLLBACK',
      'ROLLBACK_TWICE',
    ]);
    await DB.beginTransaction();
    await DB.commit();
    expect(await codeOf(DB.rollback())).toBe('ROLLBACK_AFTER_COMMIT');
    await Account.count();
    expect(await codeOf(DB.commit())).toBe('NO_TRANSACTION');
    expect(await codeOf(DB.beginTransaction({ writeConcern: { w: 0 } }))).toBe('UNACKNOWLEDGED_WRITE_CONCERN');
    expect(await codeOf(DB.beginTransaction({ propagation: 'supports' }))).toBe('INVALID_ARGUMENT');
    expect(await codeOf(DB.beginTransaction({ propagation: 'mandatory' }))).toBe('NO_TRANSACTION');
  });

  it('do not include committing again, which resends and runs no callback twice', async () => {
    let callbacks = 0;
    await DB.beginTransaction();
    DB.afterCommit(() => callbacks++);
    await Account.create({ number: 1 });
    await DB.commit();
    await DB.commit();
    expect([sent(), callbacks]).toEqual([['insert', 'commitTransaction', 'commitTransaction'], 1]);
  });

  it('address the transaction just ended, never its parent, until the next command', async () => {
    using capture = captureWarnings();
    await DB.beginTransaction();
    await Account.create({ number: 1 });
    await DB.beginTransaction({ propagation: 'requires_new' });
    await Account.create({ number: 2 });
    await DB.commit();
    await DB.commit();
    expect([await codeOf(DB.rollback()), await numbers()]).toEqual(['ROLLBACK_AFTER_COMMIT', [2]]);
    expect((await capture.first).message).toContain('outer transaction is still open');
    await Account.create({ number: 3 });
    await DB.commit();
    expect(await numbers()).toEqual([1, 2, 3]);
  });

  it('let a rollback overtake a commit that is still waiting for calls', async () => {
    const transaction = await DB.beginTransaction();
    const blocked = signal();
    const joined = failure(DB.transaction(() => blocked.fired.then(() => Account.create({ number: 1 }))));
    const committing = failure(transaction.commit());
    await transaction.rollback();
    blocked.fire();
    expect([(await committing).code, (await joined).code, await numbers()]).toEqual([
      'COMMIT_AFTER_ROLLBACK',
      'TRANSACTION_CLOSED',
      [],
    ]);
  });
});
