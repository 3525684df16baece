import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import type { ObjectId } from 'mongodb';
import { Database, DB, type TransactionOptions } from 'tacit-odm';
import { describe, expect, it, onTestFinished } from 'vitest';
import { TENURE_MS } from '../../src/transaction/retry/turns.js';
import { Account, useBank } from '../support/bank.js';
import { holdClock } from '../support/clock.js';
import { failure, signal } from '../support/harness.js';
import { startRelay } from '../support/relay.js';

const { balances, sent, client, name, raw } = useBank();

async function add(id: ObjectId, amount: number) {
  const found = (await Account.findById(id))!;
  found.balance += amount;
  await found.save();
}

/** Resolves when the next transaction starts to wait, with what for. */
function nextWait() {
  return new Promise((resolve) => {
    const listener = (event: any) => {
      unsubscribe('tacit:wait:start', listener);
      resolve(event.reason);
    };
    subscribe('tacit:wait:start', listener);
  });
}

function listen(channel: string, listener: (event: any) => unknown) {
  subscribe(channel, listener);
  onTestFinished(() => void unsubscribe(channel, listener));
}

/** Gives a function that says how many transactions are waiting. */
function countWaits() {
  let waiting = 0;
  listen('tacit:wait:start', () => waiting++);
  listen('tacit:wait:end', () => waiting--);
  return () => waiting;
}

/** A transaction that has written `id`, and stays open until it is released. */
async function holding(id: ObjectId, options?: TransactionOptions) {
  const [written, released] = [signal(), signal()];
  const done = DB.transaction(
    () =>
      add(id, 1)
        .then(written.fire)
        .then(() => released.fired),
    options,
  );
  await written.fired;
  return () => (released.fire(), done);
}

describe('transactions that want the same document', () => {
  it('get it in the order in which they lost it, and giving way costs no retry', async () => {
    holdClock();
    const { _id } = await Account.create({ number: 1 });
    const release = await holding(_id);
    const order: number[] = [];
    const waiters = [];
    for (let index = 0; index < 5; index++) {
      const waiting = nextWait();
      waiters.push(DB.transaction(() => add(_id, 1).then(() => order.push(index)), { retries: 1 }));
      expect(await waiting).toBe('turn');
    }
    await Promise.all([release(), ...waiters]);
    expect(order).toEqual([0, 1, 2, 3, 4]);
    expect(await balances()).toEqual([106]);
  });

  it('queue before the first attempt when it is named in using, and then need no second', async () => {
    holdClock();
    const { _id } = await Account.create({ number: 1 });
    const copies = await Promise.all(Array.from({ length: 20 }, () => Account.findById(_id)));
    const deposits = copies.map((copy) =>
      DB.transaction(
        async ({ attempt }) => {
          copy!.balance++;
          await copy!.save();
          return attempt;
        },
        { using: [copy!] },
      ),
    );
    expect(await Promise.all(deposits)).toEqual(Array(20).fill(1));
    expect(await balances()).toEqual([120]);
  });

  it('neither deadlock nor starve with opposite lock orders, a stalled holder and a cancelled waiter', async () => {
    const clock = holdClock();
    const waiters = countWaits();
    const ids = (await Account.insertMany([{ number: 1 }, { number: 2 }, { number: 3 }])).map(({ _id }) => _id);
    const stalledInstance = (await Account.findById(ids[0]!))!;
    const [stalling, resume] = [signal(), signal()];
    // It holds the turn but no lock, so only the bound on waiting lets the others through.
    const stalled = DB.transaction(
      () => {
        stalling.fire();
        return resume.fired;
      },
      { using: [stalledInstance] },
    );
    await stalling.fired;

    const controller = new AbortController();
    const waiting = nextWait();
    const cancelled = failure(DB.transaction(() => add(ids[0]!, 1000), { signal: controller.signal }));
    await waiting;
    let unfinished = 60;
    const transfers = Array.from({ length: 60 }, (_, index) => {
      const [from, to] = [ids[index % 3]!, ids[(index + 1 + (index % 2)) % 3]!];
      return DB.transaction(
        async ({ attempt }) => {
          await add(from, -1);
          await add(to, 1);
          return attempt;
        },
        { retries: 2 },
      ).finally(() => unfinished--);
    });
    controller.abort();
    expect((await cancelled).name).toBe('AbortError');

    // Once all the others are waiting, only the stalled holder can lose its turn.
    await expect.poll(() => unfinished - waiters()).toBe(0);
    expect(unfinished).toBeGreaterThan(0);
    clock.advance(TENURE_MS);

    const attempts = await Promise.all(transfers);
    resume.fire();
    await stalled;
    expect(await balances()).toEqual([100, 100, 100]);
    // A transfer loses each of its two documents once at most, since its retry holds the turn.
    expect(Math.max(...attempts)).toBeLessThanOrEqual(3);
  });

  it('all commit when turns pass on by the real clock, ahead of the commits', async () => {
    const ids = (await Account.insertMany([{ number: 1 }, { number: 2 }, { number: 3 }])).map(({ _id }) => _id);
    const transfer = (index: number) =>
      DB.transaction(async () => {
        await add(ids[index % 3]!, -1);
        await add(ids[(index + 1 + (index % 2)) % 3]!, 2);
      });
    await Promise.all(Array.from({ length: 60 }, (_, index) => transfer(index)));
    expect(await balances()).toEqual([120, 120, 120]);
  });

  it('outlast a stalled holder that has the lock too', async () => {
    const { _id } = await Account.create({ number: 1 });
    const release = await holding(_id);
    const refusedByServer = signal();
    const onRetry = (error: any) => error.errorResponse.ok === 0 && refusedByServer.fire();
    const waiter = DB.transaction(() => add(_id, 1), { onRetry });
    await refusedByServer.fired;
    await Promise.all([release(), waiter]);
    expect(await balances()).toEqual([102]);
  });

  it("have their turns released by a callback's own rollback", async () => {
    holdClock();
    const { _id } = await Account.create({ number: 1 });
    const attempts = await DB.transaction(async () => {
      await add(_id, 1);
      await DB.rollback();
      return DB.transaction(({ attempt }) => add(_id, 1).then(() => attempt));
    });
    expect([attempts, await balances()]).toEqual([1, [101]]);
  });

  it("do not wait for a slow commit's answer, and losing to that commit costs no retry", async () => {
    const [committing, mayCommit] = [signal(), signal()];
    using relay = await startRelay(async (command, forward) => {
      if (!command.commitTransaction) return await forward();
      committing.fire();
      return await mayCommit.fired.then(forward);
    });
    const slow = await Database.connect(relay.uri, { database: name });
    const { _id } = await Account.create({ number: 1 });
    const clock = holdClock();
    const reasons: string[] = [];
    listen('tacit:retry', ({ reason, error }) => {
      const isAtServer = error.errorResponse.ok === 0;
      reasons.push(`${reason} ${isAtServer ? 'at the server' : 'here'}`);
      if (isAtServer) mayCommit.fire();
    });
    const deposit = () => slow.repository(Account).updateOne({ _id }, { $inc: { balance: 1 } });
    const [written, released] = [signal(), signal()];
    const holder = slow.transaction(async () => {
      await deposit();
      written.fire();
      await released.fired;
    });
    await written.fired;
    const waiting = nextWait();
    const waiter = slow.transaction(deposit);
    await waiting;
    released.fire();
    await committing.fired;
    clock.advance(TENURE_MS / 10);
    await Promise.all([holder, waiter]);
    await slow.close();
    expect([reasons, await balances()]).toEqual([['turn here', 'turn at the server'], [102]]);
  });

  it('have their turns released before their callbacks run', async () => {
    holdClock();
    const { _id } = await Account.create({ number: 1 });
    let attempts;
    await DB.transaction(async () => {
      await add(_id, 1);
      DB.afterCommit(async () => (attempts = await DB.transaction(({ attempt }) => add(_id, 1).then(() => attempt))));
    });
    expect([attempts, await balances()]).toEqual([1, [102]]);
  });

  it.each([
    ['has no retries', (work: () => Promise<void>) => DB.transaction(work, { retries: 0 })],
    [
      'starts under an open one',
      (work: () => Promise<void>) => DB.transaction(() => DB.transaction(work, { propagation: 'requires_new' })),
    ],
    [
      'is manual',
      async (work: () => Promise<void>) => {
        await DB.beginTransaction();
        await work();
        await DB.commit();
      },
    ],
  ])('are not held up locally if one %s', async (_, run) => {
    // The holder must not lose its turn, or there would be nothing to be held up by.
    holdClock();
    const subject = await Account.create({ number: 1 });
    const [started, resume] = [signal(), signal()];
    const holder = DB.transaction(() => (started.fire(), resume.fired), { using: [subject] });
    await started.fired;
    sent();
    await run(() => add(subject._id, 1));
    expect(sent()).toEqual(['find', 'update', 'commitTransaction']);
    resume.fire();
    await holder;
  });

  it('back off from a writer in another process', async () => {
    const { _id } = await Account.create({ number: 1 });
    await using session = client.startSession();
    session.startTransaction();
    await raw.collection('accounts').updateOne({ _id }, { $inc: { balance: 5 } }, { session });
    const backedOff = signal();
    const listener = (event: any) => event.reason === 'backoff' && backedOff.fire();
    subscribe('tacit:wait:start', listener);
    const work = DB.transaction(() => add(_id, 1));
    await backedOff.fired;
    unsubscribe('tacit:wait:start', listener);
    await session.commitTransaction();
    await work;
    expect(await balances()).toEqual([106]);
  });
});
