import { once } from 'node:events';
import { ObjectId } from 'mongodb';
import { Database, DB, OutboxError } from 'tacit-odm';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import * as timers from '../../src/runtime/index.js';
import { holdClock } from '../support/clock.js';
import { failure, signal, useDatabase } from '../support/harness.js';
import { serverUri } from '../support/server.js';
import { OUTBOX, outbox, until, useWorkers } from './support.js';

const db = useDatabase();
const consume = useWorkers();
const NEVER = 2 ** 31 - 1;
const range = (length: number) => Array.from({ length }, (_, index) => index);
const publishAll = (count: number) =>
  DB.transaction(() => Promise.all(range(count).map((n) => outbox.publish('t', n))));
const reaches = (state: string, count = 1) =>
  until(async () => expect(await db.raw.collection(OUTBOX).countDocuments({ state })).toBe(count));
const count = () => DB.collection('counters').updateOne({ name: 'c' }, { $inc: { n: 1 } }, { upsert: true });
const counted = async () => (await db.stored('counters'))[0]?.n;
const fails = () => Promise.reject(new Error('$boom'));

/** A second process, as far as the server can tell. Closing it with no grace is a crash. */
async function otherProcess() {
  const reported: any[] = [];
  const other = await Database.connect(serverUri(), { database: db.name, onError: (error) => reported.push(error) });
  return { other, reported, outbox: other.outbox };
}

describe('a worker', () => {
  it('delivers its own topic in order, and marks messages to expire', async () => {
    await publishAll(20);
    await outbox.publish('other');
    const { worker, got } = await consume('t', undefined, { retentionMS: 5_000 });
    expect((await got(20)).map(({ payload }) => payload)).toEqual(range(20));
    await worker.stop();
    const stored = await db.stored(OUTBOX, { state: 'delivered' });
    expect(stored.map(({ expiresAt, deliveredAt }) => expiresAt - deliveredAt)).toEqual(range(20).map(() => 5_000));
    expect(await db.raw.collection(OUTBOX).indexes()).toContainEqual(
      expect.objectContaining({ key: { expiresAt: 1 }, expireAfterSeconds: 0 }),
    );
    expect(db.reported).toEqual([]);
  });

  it('is woken by the change stream, also for an earlier message that commits later', async () => {
    const { got } = await consume('t', undefined, { pollIntervalMS: NEVER });
    await DB.transaction(async () => {
      await outbox.publish('t', 'slow');
      await DB.outside(() => outbox.publish('t', 'quick'));
      await got(1);
    });
    expect((await got(2)).map(({ payload }) => payload)).toEqual(['quick', 'slow']);
  });

  it('polls when it can have no change stream', async () => {
    await db.failPoint('alwaysOn', { failCommands: ['aggregate'], errorCode: 13 });
    const { got } = await consume('t', undefined, { pollIntervalMS: 20 });
    await until(() => expect(db.reported).toMatchObject([{ code: 13 }]));
    await outbox.publish('t');
    expect(await got(1)).toHaveLength(1);
  });

  it('shares a topic with others, each message once, within its concurrency', async () => {
    await publishAll(120);
    const peaks = [0, 0, 0];
    const workers = await Promise.all(
      peaks.map((_, index) => {
        let running = 0;
        const handler = async () => {
          peaks[index] = Math.max(peaks[index]!, ++running);
          await DB.collection('counters').findOne({});
          running--;
        };
        return consume('t', handler, { concurrency: 8 });
      }),
    );
    await reaches('delivered', 120);
    const payloads = workers.flatMap(({ seen }) => seen.map(({ payload }) => payload));
    expect(payloads.sort((a, b) => a - b)).toEqual(range(120));
    expect(Math.max(...peaks)).toBe(8);
  });

  it('claims with a majority, by a scan that no other message lengthens', async () => {
    const dueAt = new Date(Date.now() + 1e9);
    const others = [
      { state: 'delivered' },
      { state: 'parked' },
      { state: 'leased', dueAt },
      { state: 'delayed', dueAt },
    ];
    const filler = [...others, { state: 'ready', v: 2 }, { state: 'ready', topic: 'other' }];
    await db.raw
      .collection(OUTBOX)
      .insertMany(range(100).flatMap(() => filler.map((one) => ({ v: 1, topic: 't', ...one }))));
    const { worker, got } = await consume('t');
    await outbox.publish('t');
    await got(1);
    await worker.stop();
    await outbox.publish('t');
    const claims = db.commands.filter(({ commandName }) => commandName === 'findAndModify');
    const { query, sort, hint, update, writeConcern } = claims[0]!.command;
    expect(writeConcern).toEqual({ w: 'majority' });
    const { executionStats } = await db.raw.command({ explain: { findAndModify: OUTBOX, query, sort, hint, update } });
    expect(executionStats).toMatchObject({ nReturned: 1, totalKeysExamined: 1, totalDocsExamined: 1 });
  });

  it('is not stopped by messages that were edited by hand', async () => {
    await db.raw.collection(OUTBOX).insertMany([
      { v: 1, topic: 't', state: 'ready', attempts: 'none', payload: 0 },
      { v: 1, topic: 't', state: 'delayed', attempts: 0, dueAt: 'soon' },
      { v: 1, topic: 't', state: 'delayed', attempts: 0, dueAt: new Date(0), payload: 1 },
    ]);
    const { got } = await consume('t');
    expect([await got(2), db.reported]).toMatchObject([[{ attempt: 1 }, { attempt: 1 }], []]);
  });

  it('leaves documents of a newer format alone', async () => {
    const newer = ['ready', 'parked', 'leased'].map((state) => ({
      _id: new ObjectId(),
      v: 2,
      topic: 't',
      state,
      dueAt: new Date(0),
    }));
    await db.raw.collection(OUTBOX).insertMany(newer);
    const id = await outbox.publish('t');
    const { worker, got } = await consume('t');
    expect(await got(1)).toMatchObject([{ id }]);
    await worker.stop();
    expect([await outbox.parked(), await outbox.redrive({ topic: 't' }), await outbox.discard({ topic: 't' })]).toEqual(
      [[], 0, 0],
    );
    expect(await db.stored(OUTBOX, { v: 2 })).toEqual(newer);
  });

  it("runs the handler in the caller's tenant, but not in its transaction or session", async () => {
    const database = `${db.name}_tenant`;
    const handled = signal<unknown[]>();
    const handler = async () => handled.fire([DB.name, DB.currentTransaction, (await count()).upsertedCount]);
    await DB.within({ database }, async () => {
      await DB.withSession(() => DB.transaction(() => consume('t', handler)));
      await outbox.publish('t');
    });
    expect(await handled.fired).toEqual([database, undefined, 1]);
    expect(await db.stored(OUTBOX)).toEqual([]);
  });

  it('reports failed commands, and goes on', async () => {
    await publishAll(2);
    await db.fail(['findAndModify', 'update'], 8, 4);
    const { seen } = await consume('t', undefined, { pollIntervalMS: 10 });
    await reaches('delivered', 2);
    expect(seen).toMatchObject([{ attempt: 1 }, { attempt: 1 }]);
    expect(db.reported).toMatchObject([{ code: 8 }, { code: 8 }]);
  });

  it('repeats an acknowledgement that fails, instead of delivering again', async () => {
    await outbox.publish('t');
    const { seen } = await consume('t', () => db.fail('update', 8));
    await reaches('delivered');
    expect([seen.length, db.reported.length]).toEqual([1, 1]);
  });

  it('goes on after its collection is dropped', async () => {
    const { got } = await consume('t', undefined, { pollIntervalMS: 20 });
    await db.raw.dropCollection(OUTBOX);
    await outbox.publish('t');
    expect(await got(1)).toHaveLength(1);
  });
});

describe('a message that fails', () => {
  it('is retried after its backoff, parked, listed and re-driven', async () => {
    const id = await outbox.publish('t', { n: 1 });
    const asked: number[] = [];
    const backoffMS = (attempt: number) => (asked.push(attempt), 5);
    const { got } = await consume('t', fails, { maxAttempts: 3, backoffMS, pollIntervalMS: NEVER });
    await until(() => expect(db.reported).toMatchObject([{ message: '$boom' }, {}, { code: 'RETRIES_EXHAUSTED' }]));
    expect(db.reported[2]).toBeInstanceOf(OutboxError);
    expect(db.reported[2]).toMatchObject({ reason: 'MESSAGE_PARKED', topic: 't', messageId: id });
    expect(asked).toEqual([1, 2]);
    expect(await outbox.parked({ topic: 't' })).toEqual([
      { id, topic: 't', payload: { n: 1 }, attempts: 3, error: '$boom', parkedAt: expect.any(Date) },
    ]);
    expect([await outbox.parked({ topic: 'other' }), await outbox.parked({ after: id })]).toEqual([[], []]);

    expect(await outbox.redrive(id)).toBe(1);
    expect((await got(6)).map((message) => [message.id, message.attempt])).toEqual(
      [1, 2, 3, 1, 2, 3].map((n) => [id, n]),
    );
    await reaches('parked');
    expect(await outbox.discard({ topic: 't' })).toBe(1);
  });

  it.each([false, true])(
    'because its handler is a generator stays stored (transactional: %s)',
    async (transactional) => {
      const id = await outbox.publish('t', { n: 1 });
      async function* handler() {
        yield await Promise.resolve(1);
      }
      await consume('t', handler, { maxAttempts: 1, transactional });
      await reaches('parked');
      expect(await outbox.parked()).toMatchObject([{ id, error: expect.stringContaining('is a generator') }]);
    },
  );

  it('waits out its backoff without holding up the next', async () => {
    await publishAll(2);
    const { seen } = await consume('t', ({ payload }) => payload === 0 && fails(), {
      backoffMS: 600_000,
      pollIntervalMS: 1,
    });
    await reaches('delivered');
    await reaches('delayed');
    const [delayed] = await db.stored(OUTBOX);
    expect(delayed!.dueAt - Date.now()).toBeGreaterThan(500_000);
    expect(seen).toHaveLength(2);
  });

  it('by ending its process is parked, and those that ran beside it are not', async () => {
    await publishAll(4);
    const options = { concurrency: 4, maxAttempts: 2, leaseMS: 300, pollIntervalMS: 20 };
    for (const isFirst of [true, false]) {
      const { other, outbox } = await otherProcess();
      const crash = signal();
      const handler = ({ payload }: any) =>
        (payload === 0 ? crash.fire() : undefined, isFirst || payload === 0) && new Promise(() => {});
      await outbox.consume('t', handler, options);
      await crash.fired;
      await other.close({ timeoutMS: 0 });
    }
    const { seen } = await consume('t', undefined, { ...options, leaseMS: 600_000 });
    await reaches('delivered', 3);
    await reaches('parked');
    expect(seen.map(({ payload, attempt }) => [payload, attempt])).toEqual([1, 2, 3].map((n) => [n, 2]));
    expect(await outbox.parked()).toMatchObject([{ payload: 0, attempts: 2, error: expect.stringContaining('lease') }]);
  });
});

describe('a slow handler', () => {
  it.each([false, true])(
    'fails its attempt at timeoutMS, and frees its place (transactional: %s)',
    async (transactional) => {
      await count();
      await publishAll(2);
      const clock = holdClock();
      const written = signal();
      const handler = ({ payload }: any) => payload === 0 && count().then(() => new Promise(() => written.fire()));
      const { got } = await consume('t', handler, { transactional, timeoutMS: 300, backoffMS: 600_000 });
      await written.fired;
      clock.advance(300);
      const [hung] = await got(2);
      await reaches('delivered');
      await until(() => expect(db.reported).toMatchObject([{ code: 'HANDLER_TIMEOUT', messageId: hung!.id }]));
      expect(hung!.signal.reason).toBe(db.reported[0]);
      // A transaction that was still open would hold this write up.
      await count();
      expect([await counted(), (await db.stored(OUTBOX))[0]]).toMatchObject([
        transactional ? 2 : 3,
        { state: 'delayed' },
      ]);
    },
  );

  it('is not said to have failed if timeoutMS passes after its commit', async () => {
    await outbox.publish('t');
    const clock = holdClock();
    const [committed, proceed] = [signal(), signal()];
    const handler = () => DB.afterCommit(() => (committed.fire(), proceed.fired));
    await consume('t', handler, { transactional: true, timeoutMS: 300 });
    await committed.fired;
    clock.advance(300);
    const message = expect.stringContaining('is delivered if the commit is stored');
    await until(() => expect(db.reported).toMatchObject([{ code: 'HANDLER_TIMEOUT', message }]));
    proceed.fire();
    expect(await db.stored(OUTBOX)).toMatchObject([{ state: 'delivered', attempts: 1 }]);
  });

  it('holds up neither a suspect nor the messages after it, and nor does a slow suspect', async () => {
    const proceed = signal();
    const options = { concurrency: 3, maxAttempts: 2, pollIntervalMS: 20 };
    const { got } = await consume('t', ({ payload }) => payload !== 'next' && proceed.fired, options);
    await outbox.publish('t', 'slow');
    await got(1);
    await db.raw.collection(OUTBOX).insertOne({ v: 1, topic: 't', state: 'suspect', attempts: 1, payload: 'suspect' });
    await got(2);
    await outbox.publish('t', 'next');
    expect((await got(3)).map(({ payload }) => payload)).toEqual(['slow', 'suspect', 'next']);
    proceed.fire();
  });

  it('gets a message that is plain data but for its signal', async () => {
    const id = await outbox.publish('t', 1);
    const [message] = await (await consume('t')).got(1);
    expect([{ ...message }, message!.signal.aborted]).toEqual([{ id, topic: 't', payload: 1, attempt: 1 }, false]);
  });
});

describe('a lease', () => {
  it("aborts the handler's signal once it is lost", async () => {
    await outbox.publish('t');
    const handler = async ({ signal }: any) => {
      const aborted = once(signal, 'abort');
      await db.raw
        .collection(OUTBOX)
        .updateOne({ state: 'leased' }, { $set: { state: 'parked' }, $unset: { lease: '', dueAt: '' } });
      await aborted;
    };
    const { worker, got } = await consume('t', handler, { leaseMS: 150 });
    const [message] = await got(1);
    await worker.stop();
    expect(message!.signal.reason).toMatchObject({ reason: 'LEASE_LOST' });
  });

  it.each([false, true])('is renewed while the handler runs (transactional: %s)', async (transactional) => {
    const leaseMS = 600_000;
    const intervals = vi.spyOn(timers, 'setInterval');
    onTestFinished(() => intervals.mockRestore());
    const [mayWrite, written, mayEnd] = [signal(), signal(), signal()];
    const handler = async ({ payload }: any) => {
      if (payload !== 'slow') return;
      await mayWrite.fired;
      await count();
      written.fire();
      await mayEnd.fired;
    };
    const { worker, seen, got } = await consume('t', handler, {
      transactional,
      leaseMS,
      pollIntervalMS: 20,
      concurrency: 2,
    });
    const renew = intervals.mock.calls.find(([, ms]) => ms === leaseMS / 3)![0];
    const renewsPast = (time: number) =>
      until(async () => {
        renew();
        const [renewal] = await db.stored(OUTBOX, { state: 'renewal' });
        expect(Number(renewal?.expiresAt)).toBeGreaterThan(time);
        return Number(renewal!.expiresAt);
      });
    const messages = db.raw.collection(OUTBOX);
    try {
      await outbox.publish('t', 'slow');
      await got(1);
      const [leased] = await db.stored(OUTBOX, { state: 'leased' });
      const expiry = await renewsPast(Number(leased!.dueAt));
      // The lease of the claim runs out, so only the renewal keeps the message.
      await messages.updateOne({ payload: 'slow' }, { $set: { dueAt: new Date(0) } });
      mayWrite.fire();
      await written.fired;
      await renewsPast(expiry);
      // The sweep that brings this message back has passed over the renewed one.
      const lapsed = { v: 1, topic: 't', state: 'leased', attempts: 1, lease: new ObjectId(), dueAt: new Date(0) };
      await messages.insertOne({ ...lapsed, payload: 'abandoned' });
      await reaches('delivered');
    } finally {
      mayWrite.fire();
      mayEnd.fire();
    }
    await reaches('delivered', 2);
    await worker.stop();
    expect([seen.map(({ payload }) => payload), await counted(), db.reported]).toEqual([['slow', 'abandoned'], 1, []]);
    expect(await db.stored(OUTBOX)).toHaveLength(2);
  });

  it.each([false, true])('once lost, allows no acknowledgement (transactional: %s)', async (transactional) => {
    await outbox.publish('t');
    const lease = new ObjectId();
    const handler = () => count().then(() => db.raw.collection(OUTBOX).updateOne({}, { $set: { lease } }));
    await consume('t', handler, { transactional });
    await until(() =>
      expect(db.reported).toMatchObject([{ code: 'STALE_DOCUMENT', reason: 'LEASE_LOST', topic: 't' }]),
    );
    expect(await db.stored(OUTBOX)).toMatchObject([{ state: 'leased', lease }]);
    expect(await counted()).toBe(transactional ? undefined : 1);
  });

  it("that a dead worker's transaction still locks holds up no other", async () => {
    const expired = (n: number) => ({
      v: 1,
      topic: 't',
      state: 'leased',
      attempts: 1,
      lease: new ObjectId(),
      dueAt: new Date(n),
      payload: n,
    });
    await (await consume('t')).worker.stop();
    await db.raw.collection(OUTBOX).insertMany([expired(1), expired(2)]);
    await using session = db.client.startSession();
    session.startTransaction();
    await db.raw.collection(OUTBOX).updateOne({ payload: 1 }, { $set: { state: 'delivered' } }, { session });
    const { got } = await consume('t', undefined, { pollIntervalMS: 20 });
    expect(await got(1)).toMatchObject([{ payload: 2, attempt: 2 }]);
    await session.abortTransaction();
    expect((await got(2))[1]).toMatchObject({ payload: 1 });
  });
});

describe('a handler that returns with a manual transaction open', () => {
  it('fails its attempt when that transaction is rolled back', async () => {
    await count();
    await outbox.publish('t');
    const [written, limit] = [signal(), new AbortController()];
    const handler = async () => {
      await DB.beginTransaction({ signal: limit.signal });
      await count();
      setImmediate(() => written.fire());
    };
    await consume('t', handler, { maxAttempts: 1 });
    await written.fired;
    limit.abort();
    await reaches('parked');
    await until(() => expect(db.reported).toMatchObject([{ cause: { code: 'TRANSACTION_IN_PROGRESS' } }]));
    expect(await counted()).toBe(1);
  });

  it.each(['commit', 'rollback'] as const)('is acknowledged after a later %s', async (end) => {
    await count();
    await outbox.publish('t');
    await consume('t', async () => {
      const tx = await DB.beginTransaction();
      await count();
      setImmediate(() => void tx[end]());
    });
    await reaches('delivered');
    expect([await counted(), db.reported]).toEqual([end === 'commit' ? 2 : 1, []]);
  });
});

describe('a transactional handler', () => {
  const options = { transactional: true, backoffMS: 0 };

  it('has its effect once, through failures and conflicts', async () => {
    await count();
    await publishAll(20);
    const handler = ({ payload, attempt }: any) => count().then(() => payload % 2 === 0 && attempt === 1 && fails());
    await consume('t', handler, { ...options, concurrency: 4 });
    await reaches('delivered', 20);
    expect(await counted()).toBe(21);
  });

  it.each([
    ['did commit', { writeConcernError: { code: 100, errmsg: 'unsatisfiable' } }, 1],
    ['did not', { errorCode: 50 }, 2],
  ])('has its effect once after an unknown commit that %s', async (_, how, deliveries) => {
    await count();
    await outbox.publish('t');
    await db.fail('commitTransaction', how);
    const { worker, seen } = await consume('t', count, options);
    await reaches('delivered');
    await worker.stop();
    expect(db.reported).toMatchObject([{ code: 'COMMIT_UNKNOWN' }]);
    expect([seen.length, await counted()]).toEqual([deliveries, 2]);
  });

  it('cannot commit ahead of the acknowledgement', async () => {
    await outbox.publish('t');
    const handler = async ({ attempt }: any) => {
      await count();
      await DB.commit();
      if (attempt === 1) await fails();
    };
    await consume('t', handler, options);
    await reaches('delivered');
    expect(await counted()).toBe(1);
  });
});

describe('stopping', () => {
  it("gives a handler's upload the grace period of close(), and stops a worker that the handler starts", async () => {
    const { other, outbox, reported } = await otherProcess();
    const [begun, proceed] = [signal(), signal()];
    async function* report() {
      yield Buffer.from('a');
      begun.fire();
      await proceed.fired;
      yield Buffer.from('b');
    }
    await outbox.consume('t', () =>
      other
        .files()
        .upload('report', report)
        .then(() => outbox.consume('u', () => {})),
    );
    await outbox.publish('t');
    await begun.fired;
    const closed = other.close({ timeoutMS: 20_000 });
    proceed.fire();
    await closed;
    expect([await db.stored('fs.files'), await db.stored(OUTBOX), reported]).toMatchObject([
      [{ length: 2 }],
      [{ state: 'delivered' }],
      [],
    ]);
  });

  it('fails a consume that close() overtakes with NOT_CONNECTED', async () => {
    const { other, outbox } = await otherProcess();
    const starting = failure(outbox.consume('t', () => {}));
    await other.close();
    expect(await starting).toMatchObject({ code: 'NOT_CONNECTED' });
  });

  it("aborts a handler's signal when close() has run out of time", async () => {
    const { other, outbox } = await otherProcess();
    const started = signal<AbortSignal>();
    await outbox.consume('t', ({ signal }) => (started.fire(signal), new Promise(() => {})));
    await outbox.publish('t');
    const handed = await started.fired;
    const closed = other.close({ timeoutMS: 20 });
    expect(handed.aborted).toBe(false);
    await closed;
    expect(handed.reason).toMatchObject({ code: 'NOT_CONNECTED' });
  });

  it('lets the running handler finish, and takes no more', async () => {
    await publishAll(3);
    const proceed = signal();
    const { worker, got } = await consume('t', () => proceed.fired);
    await got(1);
    const stopped = worker.stop();
    proceed.fire();
    await stopped;
    expect((await db.stored(OUTBOX)).map(({ state }) => state)).toEqual(['delivered', 'ready', 'ready']);
  });

  it('gives back, uncounted, what was being claimed', async () => {
    await outbox.publish('t');
    const claiming = signal();
    const onCommand = ({ commandName }: any) => commandName === 'findAndModify' && claiming.fire();
    DB.client.on('commandStarted', onCommand);
    onTestFinished(() => void DB.client.off('commandStarted', onCommand));
    const { worker, seen } = await consume('t');
    // The test goes on in the turn in which the claim is sent, so the reply cannot have been read.
    await claiming.fired;
    await worker.stop();
    expect([seen, await db.stored(OUTBOX)]).toMatchObject([[], [{ state: 'ready', attempts: 0 }]]);
  });

  it.each([false, true])('can be awaited by a handler (transactional: %s)', async (transactional) => {
    const { worker, got } = await consume('t', () => worker.stop(), { transactional });
    await publishAll(2);
    await got(1);
    await worker.stop();
    expect((await db.stored(OUTBOX)).map(({ state }) => state)).toEqual(['delivered', 'ready']);
  });

  it.each([false, true])(
    'is part of close(), which waits for the handler (transactional: %s)',
    async (transactional) => {
      const { other, outbox, reported } = await otherProcess();
      const [started, proceed] = [signal(), signal()];
      const handler = async () => {
        started.fire();
        await proceed.fired;
        await other.transaction(() => other.collection('counters').insertOne({ n: 1 }));
      };
      await outbox.consume('t', handler, { transactional });
      await outbox.publish('t');
      await started.fired;
      const closed = other.close();
      proceed.fire();
      await closed;
      expect([await counted(), await db.stored(OUTBOX), reported]).toMatchObject([1, [{ state: 'delivered' }], []]);
      expect(await failure(outbox.consume('t', handler))).toMatchObject({ code: 'NOT_CONNECTED' });
    },
  );
});
