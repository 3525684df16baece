import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import type { ObjectId } from 'mongodb';
import { DB, type TransactionOptions } from 'tacit-odm';
import { describe, expect, it, onTestFinished } from 'vitest';
import { Account, useBank } from '../support/bank.js';
import { failure, signal } from '../support/harness.js';

const { balances, fail, sent, client, raw } = useBank();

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

  it('queue before the first attempt when it is named in using', async () => {
    const { _id } = await Account.create({ number: 1 });
    const copies = await Promise.all(Array.from({ length: 20 }, () => Account.findById(_id)));
    let waiting = 0;
    const [onStart, onEnd] = [() => waiting++, () => waiting--];
    subscribe('tacit:wait:start', onStart);
    subscribe('tacit:wait:end', onEnd);
    onTestFinished(() => {
      unsubscribe('tacit:wait:start', onStart);
      unsubscribe('tacit:wait:end', onEnd);
    });
    const deposits = copies.map((copy) =>
      DB.transaction(
        async () => {
          copy!.balance++;
          await copy!.save();
        },
        { using: [copy!] },
      ),
    );
    // No attempt can have written yet, so no conflict has caused these waits.
    await new Promise(setImmediate);
    const queued = waiting;
    await Promise.all(deposits);
    expect(queued).toBe(19);
    expect(await balances()).toEqual([120]);
  });

  it('neither deadlock nor starve with opposite lock orders, a stalled holder and a cancelled waiter', async () => {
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
    const transfers = Array.from({ length: 60 }, (_, index) => {
      const [from, to] = [ids[index % 3]!, ids[(index + 1 + (index % 2)) % 3]!];
      return DB.transaction(
        async ({ attempt }) => {
          await add(from, -1);
          await add(to, 1);
          return attempt;
        },
        { retries: 5 },
      );
    });
    controller.abort();

    const attempts = await Promise.all(transfers);
    resume.fire();
    await stalled;
    expect((await cancelled).name).toBe('AbortError');
    expect(await balances()).toEqual([100, 100, 100]);
    // The first attempt, five retries, and giving way once for each of the two documents.
    expect(Math.max(...attempts)).toBeLessThanOrEqual(8);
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
    const { _id } = await Account.create({ number: 1 });
    const attempts = await DB.transaction(async () => {
      await add(_id, 1);
      await DB.rollback();
      return DB.transaction(({ attempt }) => add(_id, 1).then(() => attempt));
    });
    expect([attempts, await balances()]).toEqual([1, [101]]);
  });

  it("do not wait for a slow commit's answer, and losing to that commit costs no retry", async () => {
    const { _id } = await Account.create({ number: 1 });
    const release = await holding(_id);
    const reasons: string[] = [];
    const listener = (event: any) =>
      reasons.push(`${event.reason} ${event.error.errorResponse.ok === 0 ? 'at the server' : 'here'}`);
    subscribe('tacit:retry', listener);
    const waiting = nextWait();
    const waiter = DB.transaction(() => add(_id, 1));
    await waiting;
    await fail('commitTransaction', { blockConnection: true, blockTimeMS: 700 });
    await Promise.all([release(), waiter]);
    unsubscribe('tacit:retry', listener);
    expect([reasons, await balances()]).toEqual([['turn here', 'turn at the server'], [102]]);
  });

  it('have their turns released before their callbacks run', async () => {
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
