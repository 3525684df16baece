import type { Document } from 'mongodb';
import { Database, DB, type IdempotencyOptions, type TransactionOptions } from 'tacit-odm';
import { expect, onTestFinished, test } from 'vitest';
import { Account, useBank } from '../support/bank.js';
import { failure, signal } from '../support/harness.js';
import { type Interceptor, startRelay } from '../support/relay.js';

const KEYS = 'tacit_idempotency_keys';
const bank = useBank();
const isFence = (command: Document) =>
  (command.insert ?? command.findAndModify) === KEYS && command.autocommit === undefined;
const loseReply: Interceptor = (_, forward) => forward().then(() => 'cut' as const);
const loseRequest: Interceptor = async () => 'cut';

/** A debit under a key, through a relay that gives the first attempt's commits to `onCommit`. */
async function debitThrough(onCommit: Interceptor, onOther: Interceptor = (_, forward) => forward(), maxPoolSize = 10) {
  await Account.create({ number: 1 });
  const events: string[] = [];
  const relay = await startRelay((command, forward) => {
    const isFirstAttempt = events.length === 1;
    return (command.commitTransaction && isFirstAttempt ? onCommit : onOther)(command, forward);
  });
  const db = await Database.connect(relay.uri, { database: bank.name, minHeartbeatFrequencyMS: 5, maxPoolSize });
  onTestFinished(() => db.close({ timeoutMS: 0 }).finally(() => relay[Symbol.dispose]()));
  const account = await db.repository(Account).query().firstOrFail();
  async function work() {
    events.push('ran');
    db.afterCommit(() => events.push('afterCommit'));
    db.afterRollback(() => events.push('afterRollback'));
    account.balance -= 10;
    return (await account.save()).balance;
  }
  const debit = (options?: TransactionOptions & IdempotencyOptions) =>
    db.transaction(work, { idempotencyKey: 'k', using: [account], ...options });
  return { db, relay, account, events, debit };
}

test.each<[string, Interceptor]>([
  ['every reply is lost', loseReply],
  [
    'the only answer is a transient error',
    (_, forward) =>
      forward().then(() => ({ ok: 0, code: 112, errmsg: 'conflict', errorLabels: ['TransientTransactionError'] })),
  ],
  [
    'the write concern is not met',
    async (_, forward) => ({ ...(await forward()), writeConcernError: { code: 64, errmsg: 'slow' } }),
  ],
])('a commit succeeds, and its instances and callbacks go on, when %s', async (_, onCommit) => {
  const { account, events, debit } = await debitThrough(onCommit);
  expect([await debit(), events]).toEqual([90, ['ran', 'afterCommit']]);
  account.balance -= 1;
  await account.save();
  expect(await bank.balances()).toEqual([89]);
});

test.each([undefined, 0])(
  'a commit that never arrives is retried whole, with commitRetries: %s',
  async (commitRetries) => {
    const { events, debit } = await debitThrough(loseRequest);
    expect([await debit({ commitRetries }), events]).toEqual([90, ['ran', 'ran', 'afterCommit']]);
    expect(await bank.balances()).toEqual([90]);
  },
);

test('a commit on a silent connection is settled in time, and cannot take effect when it arrives after all', async () => {
  const [release, answer] = [signal(), signal<Document>()];
  const { db, events, debit } = await debitThrough(async (_, forward) => {
    await release.fired;
    answer.fire(await forward());
    return 'cut';
  });
  await db.withSession(async () => {
    expect((await failure(debit({ retries: 0, timeoutMS: 6_000 }))).code).toBe('RETRIES_EXHAUSTED');
    await db.repository(Account).create({ number: 2 });
  });
  release.fire();
  expect((await answer.fired).ok).toBe(0);
  expect([events, await bank.balances()]).toEqual([
    ['ran', 'afterRollback'],
    [100, 100],
  ]);
});

test('an attempt that cannot be ended is not taken for rolled back while it may still commit', async () => {
  const heldUp = signal();
  const { events, debit } = await debitThrough(
    (_, forward) => heldUp.fired.then(forward),
    async (command, forward) => {
      if (command.killSessions) return { ok: 0, code: 13, errmsg: 'not allowed' };
      const reply = await forward();
      if (isFence(command) && JSON.stringify(reply).includes('"code":50')) heldUp.fire();
      return reply;
    },
  );
  expect([await debit({ timeoutMS: 6_000 }), events]).toEqual([90, ['ran', 'afterCommit']]);
  expect(await bank.balances()).toEqual([90]);
});

test('a pool of one connection is enough to settle a commit', async () => {
  const { events, debit } = await debitThrough(loseRequest, undefined, 1);
  expect([await debit(), events]).toEqual([90, ['ran', 'ran', 'afterCommit']]);
});

test('the result stays unknown while no majority confirms the key, and a repeat then finds it', async () => {
  const controller = new AbortController();
  const { events, debit } = await debitThrough(loseReply, async (command, forward) => {
    if (!isFence(command)) return forward();
    expect(command.writeConcern).toEqual({ w: 'majority' });
    controller.abort();
    return { ...(await forward()), writeConcernError: { code: 64, errmsg: 'slow' } };
  });
  const error = await failure(debit({ signal: controller.signal }));
  expect(error).toMatchObject({ code: 'COMMIT_UNKNOWN', message: expect.stringContaining('same idempotency key') });
  expect([events, await DB.transaction(() => 0, { idempotencyKey: 'k' })]).toEqual([['ran'], 90]);
});

test('a repeat whose commit is lost gets the result, and leaves no transaction on the server', async () => {
  await DB.transaction(() => 'first', { idempotencyKey: 'k' });
  let lsid: Document;
  const { events, debit } = await debitThrough(loseRequest, async (command, forward) => {
    if (!command.commitTransaction) return forward();
    lsid = command.lsid;
    return 'cut';
  });
  expect([await debit(), events]).toEqual(['first', []]);
  const open = [
    { $currentOp: { idleSessions: true } },
    { $match: { 'lsid.id': lsid!.id, transaction: { $exists: true } } },
  ];
  await expect.poll(() => bank.client.db('admin').aggregate(open).toArray(), { timeout: 20_000 }).toEqual([]);
});

test('a key that may have expired meanwhile shows nothing, so the callback is not retried', async () => {
  const { events, debit } = await debitThrough(loseReply, async (command, forward) => {
    if (isFence(command)) await bank.raw.collection(KEYS).deleteMany({});
    return forward();
  });
  expect((await failure(debit({ idempotencyTtlMS: 1 }))).code).toBe('COMMIT_UNKNOWN');
  expect([events, await bank.balances()]).toEqual([['ran'], [90]]);
});
