import { fork } from 'node:child_process';
import { once } from 'node:events';
import { fileURLToPath } from 'node:url';
import { DB } from 'tacit-odm';
import { expect, onTestFinished, test } from 'vitest';
import { Account, useBank } from '../support/bank.js';
import { failure, signal } from '../support/harness.js';
import { serverUri } from '../support/server.js';
import { bookAll, CALLERS } from './booking.js';

const db = useBank({ writeConcern: { w: 1 } });
const conflict = { codeName: 'WriteConflict', errorLabels: ['TransientTransactionError'] };
const tryLock = (name: string) => DB.outside(() => DB.transaction(() => DB.lock(name), { retries: 0 }));
const path = (relative: string) => fileURLToPath(new URL(relative, import.meta.url));

/** Holds a lock in a transaction of its own, until the function that is returned ends that. */
async function hold(name: string) {
  const [held, done] = [signal(), signal<'commit' | 'rollback'>()];
  const work = DB.transaction(async (transaction) => {
    await DB.lock(name);
    held.fire();
    await transaction[await done.fired]();
  });
  await held.fired;
  return (end: 'commit' | 'rollback') => (done.fire(end), work);
}

test.each(['commit', 'rollback'] as const)('a lock keeps out its own name alone, until the %s', async (end) => {
  const release = await hold('$room.1');
  expect((await failure(tryLock('$room.1'))).cause).toMatchObject(conflict);
  await tryLock('$room.2');
  await DB.within({ database: `${db.name}_other` }, () => tryLock('$room.1'));
  await release(end);
  await tryLock('$room.1');
  expect(await db.stored('tacit_locks')).toEqual([]);
});

test.each([
  ['exists', true],
  ['does not exist yet', false],
])('a late lock fails if a rival has committed since the first read, where the collection %s', async (_, exists) => {
  await DB.within({ database: `${db.name}_late_${exists}` }, async () => {
    if (exists) await tryLock('other');
    const transaction = await DB.beginTransaction();
    await Account.count();
    await tryLock('room');
    // From 7.0 on, the server reports a collection that a rival has created only at the commit.
    const locking = DB.lock('room').then(() => (exists ? undefined : transaction.commit()));
    expect(await failure(locking)).toMatchObject({ errorLabels: conflict.errorLabels });
    await transaction.rollback();
  });
});

test('the first lock of a database can come last in a manual transaction', async () => {
  await DB.within({ database: `${db.name}_first` }, async () => {
    await DB.beginTransaction({ readConcern: 'snapshot' });
    await Account.create({ number: 1 });
    await Promise.all([DB.lock('a'), DB.lock('b'), DB.lock('a')]);
    await DB.commit();
    expect(await Account.count()).toBe(1);
  });
});

test('a transaction that waits for a lock takes its turn, and spends no retry', async () => {
  const reasons: string[] = [];
  const work = async () => {
    await DB.lock('numbers');
    await Account.create({ number: await Account.count() });
  };
  const onRetry = (error: any) => reasons.push(error.message);
  await Promise.all([1, 2, 3].map(() => DB.transaction(work, { onRetry })));
  expect(await db.numbers()).toEqual([0, 1, 2]);
  expect(reasons.slice(0, 2)).toEqual(Array(2).fill(expect.stringContaining('waits its turn')));
});

test('a lock is refused outside a transaction, under a parent that holds it, and for a bad name', async () => {
  expect((await failure(DB.lock('a'))).code).toBe('NO_TRANSACTION');
  await DB.transaction(async () => {
    for (const name of ['', 'x'.repeat(1025), 12, undefined]) {
      expect((await failure(DB.lock(name as string))).code).toBe('INVALID_ARGUMENT');
    }
    await DB.lock('a');
    expect((await failure(tryLock('a'))).code).toBe('BLOCKED_BY_PARENT');
  });
});

test('fifty callers in two processes book no hour twice with the lock, and do without it', async () => {
  const env = { ...process.env, TSX_TSCONFIG_PATH: path('../tsconfig.json') };
  const child = fork(path('other-process.ts'), [serverUri(), db.name], { execArgv: ['--import', 'tsx'], env });
  onTestFinished(() => void child.kill());
  await Promise.all([once(child, 'message'), db.raw.createCollection('bookings'), tryLock('room:12')]);

  async function book(usesLock: boolean) {
    await db.raw.collection('bookings').deleteMany({});
    const otherHasChecked = once(child, 'message');
    const otherIsDone = otherHasChecked.then(() => once(child, 'message'));
    child.send(usesLock);
    await bookAll(DB, usesLock, () => otherHasChecked.then(() => child.send('go')));
    await otherIsDone;
    return (await db.stored('bookings')).flatMap(({ from }) => [from, from + 1]);
  }

  const locked = await book(true);
  expect(locked.length).toBeGreaterThanOrEqual(6);
  expect(locked).toEqual([...new Set(locked)]);
  const unlocked = await book(false);
  expect([unlocked.length, new Set(unlocked).size]).toEqual([2 * 2 * CALLERS, 9]);
}, 120_000);
