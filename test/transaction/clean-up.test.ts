import { type ConnectOptions, Database, DB } from 'tacit-odm';
import { beforeEach, describe, expect, it, onTestFinished } from 'vitest';
import { useBank } from '../support/bank.js';
import { failure, signal } from '../support/harness.js';
import { startRelay } from '../support/relay.js';
import { serverUri } from '../support/server.js';

const { name, raw, fail, stored } = useBank();
const boom = new Error('boom');
const debit = (db: Database) => db.collection('accounts').updateOne({ number: 1 }, { $inc: { balance: -1 } });
const slowRead = (db: Database) => db.collection('accounts').findOne({ $where: 'sleep(25000) || true' });
/** Fails after five seconds if the lock is still held. */
const assertUnlocked = () =>
  raw.collection('accounts').updateOne({ number: 1 }, { $set: { note: 'free' } }, { maxTimeMS: 5_000 });

async function connect(options: ConnectOptions, uri = serverUri()) {
  const db = await Database.connect(uri, { database: name, appName: name, ...options });
  onTestFinished(() => db.close());
  return db;
}

beforeEach(() => raw.collection('accounts').insertOne({ number: 1, balance: 100 }));

const ENDINGS: Record<string, (db: Database) => Promise<unknown>> = {
  'a refused commit': (db) => fail('commitTransaction', 8).then(() => db.transaction(() => debit(db))),
  'an unknown commit': (db) => fail('commitTransaction', 50).then(() => db.transaction(() => debit(db))),
  'a failed abort': (db) =>
    fail('abortTransaction', 8).then(() => db.transaction(() => debit(db).then(() => Promise.reject(boom)))),
  'an error beside a slow command': (db) =>
    db.transaction(async () => {
      await debit(db);
      await Promise.all([slowRead(db), new Promise((_, reject) => setImmediate(reject, boom))]);
    }),
  'a signal behind a slow command': (db) => {
    const controller = new AbortController();
    const work = async () => {
      await debit(db);
      setImmediate(() => controller.abort());
      await slowRead(db);
    };
    return db.transaction(work, { signal: controller.signal });
  },
};

describe.each(Object.entries(ENDINGS))('after %s', (_, end) => {
  it('the locks are freed under the strict server API', async () => {
    await failure(end(await connect({ serverApi: { version: '1', strict: true } })));
    await assertUnlocked();
    expect(await stored('accounts')).toMatchObject([{ balance: 100 }]);
  });

  it('the locks are freed in a session that stays open, and the session goes on', async () => {
    await DB.withSession(async () => {
      await failure(end(DB));
      await assertUnlocked();
      await debit(DB);
      await DB.transaction(() => debit(DB));
    });
    expect(await stored('accounts')).toMatchObject([{ balance: 98 }]);
  });
});

describe('behind a load balancer', () => {
  it.each([
    ['a commit', (db: Database) => db.transaction(() => debit(db))],
    ['a refused commit', (db: Database) => failure(ENDINGS['a refused commit']!(db))],
    ['an unknown commit', (db: Database) => failure(ENDINGS['an unknown commit']!(db))],
  ])('%s in an open session gives the only connection back', async (_, end) => {
    const relay = await startRelay((_command, forward) => forward(), { loadBalanced: true });
    onTestFinished(() => relay[Symbol.dispose]());
    const db = await connect({ maxPoolSize: 1, waitQueueTimeoutMS: 10_000 }, relay.uri);
    await using session = db.startSession();
    await session.run(() => end(db));
    expect(await db.collection('accounts').countDocuments()).toBe(1);
    await assertUnlocked();
  });
});

it('a signal ends the calls of a manual transaction whose connection has gone silent', async () => {
  const controller = new AbortController();
  const relay = await startRelay(async (command, forward) => {
    const reply = await forward();
    return command.update ? new Promise(() => controller.abort()) : reply;
  });
  onTestFinished(() => relay[Symbol.dispose]());
  const db = await Database.connect(relay.uri, { database: name });
  await db.beginTransaction({ signal: controller.signal });
  const errors = await Promise.all([failure(debit(db)), failure(debit(db))]);
  await db.rollback();
  expect(errors.map(({ code }) => code)).toEqual(['TRANSACTION_CLOSED', 'TRANSACTION_CLOSED']);
  await assertUnlocked();
  await db.close();
});

it('close() frees the locks of a transaction that is behind a slow command', async () => {
  const db = await connect({});
  const reading = signal();
  const work = failure(db.transaction(() => debit(db).then(() => (setImmediate(reading.fire), slowRead(db)))));
  await reading.fired;
  await db.close({ timeoutMS: 0 });
  expect((await work).code).toBe('NOT_CONNECTED');
  await assertUnlocked();
});

it('a transaction that db.native() leaves open is refused, and takes no later write of the session with it', async () => {
  await DB.withSession(async () => {
    const error = await failure(DB.native((session) => session.startTransaction()));
    expect(error.code).toBe('TRANSACTION_IN_PROGRESS');
    await debit(DB);
  });
  expect(await stored('accounts')).toMatchObject([{ balance: 99 }]);
});
