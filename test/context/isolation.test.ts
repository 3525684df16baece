import { AsyncLocalStorage, createHook } from 'node:async_hooks';
import { EventEmitter, once } from 'node:events';
import http from 'node:http';
import type { AddressInfo } from 'node:net';
import { setImmediate as tick, setTimeout as later } from 'node:timers/promises';
import { DB, type Transaction } from 'tacit-odm';
import { describe, expect, it } from 'vitest';
import { Account, captureWarnings, useBank } from '../support/bank.js';
import { failure, signal } from '../support/harness.js';

const { numbers, fail } = useBank();

async function serve(handler: (request: http.IncomingMessage, response: http.ServerResponse) => Promise<void>) {
  const server = http.createServer((request, response) => void handler(request, response));
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const agent = new http.Agent({ keepAlive: true, maxSockets: 1 });
  const address = { host: '127.0.0.1', port: (server.address() as AddressInfo).port, agent, method: 'POST' };
  return {
    address,
    async post(path: string) {
      const [response] = await once(http.request({ ...address, path }).end(), 'response');
      await once(response.resume(), 'end');
    },
    [Symbol.dispose]() {
      agent.destroy();
      server.close();
    },
  };
}

describe('the ambient transaction', () => {
  it('is never seen by another of 2,000 interleaved tasks of all three kinds', async () => {
    const wrong: string[] = [];
    const pause = (n: number) =>
      [() => Promise.resolve(), tick, () => later(1), () => Account.exists({ number: -1 })][n % 4]!();
    const expectIn = (task: number, where: string, transaction?: Transaction) => {
      if (DB.currentTransaction !== transaction) wrong.push(`${task} ${where}`);
    };
    async function write(task: number, transaction?: Transaction) {
      expectIn(task, 'at the start', transaction);
      await pause(task >> 2);
      await Account.create({ number: task });
      expectIn(task, 'after the write', transaction);
    }
    const keeps = (task: number) => task % 3 === 0 || task % 5 !== 0;

    await Promise.all(
      Array.from({ length: 2000 }, async (_, task) => {
        if (task % 7 > 2) await pause(task);
        expectIn(task, 'before');
        if (task % 3 === 0) await write(task);
        else if (task % 3 === 1) {
          await DB.transaction(async (transaction) => {
            await write(task, transaction);
            if (!keeps(task)) await DB.rollback();
          });
        } else {
          await write(task, await DB.beginTransaction().then((transaction) => transaction));
          await (keeps(task) ? DB.commit() : DB.rollback());
        }
        expectIn(task, 'after');
        await pause(task >> 4);
        expectIn(task, 'at the end');
      }),
    );

    expect(wrong).toEqual([]);
    expect(DB.currentTransaction).toBeUndefined();
    expect(await numbers()).toEqual([...Array(2000).keys()].filter(keeps));
  }, 60_000);

  it('does not reach the next request on a keep-alive socket, even when left open', async () => {
    const sockets = new Set();
    const seen: unknown[] = [];
    const open: Transaction[] = [];
    using server = await serve(async (request, response) => {
      sockets.add(request.socket);
      seen.push(DB.currentTransaction);
      if (request.url !== '/3') open.push(await DB.beginTransaction());
      await Account.create({ number: Number(request.url!.slice(1)) });
      response.end();
    });
    for (const path of ['/1', '/2', '/3']) await server.post(path);
    for (const transaction of open) await transaction.rollback();

    expect(sockets.size).toBe(1);
    expect(seen).toEqual([undefined, undefined, undefined]);
    expect(await numbers()).toEqual([3]);
  });

  it("reaches a request's end listener through bind", async () => {
    const listening = signal();
    let seen: unknown;
    using server = await serve(async (request, response) => {
      await DB.transaction(async (transaction) => {
        await new Promise((resolve) => {
          request.resume().on(
            'end',
            DB.bind(() => {
              seen = DB.currentTransaction === transaction;
              resolve(Account.create({ number: 1 }));
            }),
          );
          listening.fire();
        });
        await transaction.rollback();
      });
      response.end();
    });
    const request = http.request(server.address);
    request.write('body');
    await listening.fired;
    const [response] = await once(request.end(), 'response');
    response.resume();

    expect(seen).toBe(true);
    expect(await numbers()).toEqual([]);
  });

  it('binds a listener with its this and its arguments', async () => {
    const emitter = new EventEmitter();
    const calls: unknown[] = [];
    await DB.within({ readConcern: 'majority' }, () =>
      emitter.on(
        'event',
        DB.bind(function (this: unknown, value: number) {
          calls.push(this, value);
        }),
      ),
    );
    emitter.emit('event', 7);
    expect(calls).toEqual([emitter, 7]);
  });
});

describe('awaiting a begin', () => {
  it('puts neither the caller nor a sibling in the transaction', async () => {
    const job = async (number: number) => {
      const transaction = await DB.beginTransaction();
      await Account.create({ number });
      return transaction;
    };
    const [first, second] = await Promise.all([job(1), job(2), Account.create({ number: 3 })]);
    expect(DB.currentTransaction).toBeUndefined();
    await Account.create({ number: 4 });
    await Promise.all([first.commit(), second.rollback()]);
    expect(await numbers()).toEqual([1, 3, 4]);
  });

  it('works through a wrapper that returns the promise, and through catch and finally', async () => {
    const start = () => DB.beginTransaction().catch(() => undefined);
    await start();
    await Account.create({ number: 1 });
    await DB.rollback().finally(() => undefined);
    await Account.create({ number: 2 });
    expect(await numbers()).toEqual([2]);
  });

  it('covers every link of a then chain, and leaves its caller outside once it has ended', async () => {
    await DB.beginTransaction()
      .then(() => Account.create({ number: 1 }))
      .then(() => Account.create({ number: 2 }))
      .then(() => DB.rollback());
    await Account.create({ number: 3 });
    expect(await numbers()).toEqual([3]);
  });

  it('is not passed on by an async wrapper, whose caller is told at commit and can use run', async () => {
    const start = async () => await DB.beginTransaction();
    await DB.beginTransaction();
    await DB.commit();
    const transaction = await start();
    await Account.create({ number: 1 });
    expect(await failure(DB.commit())).toMatchObject({
      code: 'NO_TRANSACTION',
      message: expect.stringContaining('tx.run'),
    });
    await transaction.run(() => Account.create({ number: 2 }));
    await transaction.rollback();
    expect(await numbers()).toEqual([1]);
  });

  it.each([
    ['at once', () => undefined],
    ['after other work', () => later(5)],
  ])('is enforced: without it a write %s is refused', async (_, pause) => {
    using capture = captureWarnings();
    const error = await failure(async function forgetful() {
      void DB.beginTransaction();
      const waiting = pause();
      if (waiting) await waiting;
      await Account.create({ number: 1 });
    });
    expect(error).toMatchObject({ code: 'BEGIN_NOT_AWAITED', message: expect.stringContaining('forgetful') });
    expect((await capture.first).code).toBe('BEGIN_NOT_AWAITED');
    expect(await numbers()).toEqual([]);
    await Account.create({ number: 2 });
  });

  it('is undisturbed by a tracer that starts during the commit, and keeps its store', async () => {
    const tracer = new AsyncLocalStorage();
    const hook = createHook({ init() {}, destroy() {} });
    await tracer.run('span', async () => {
      await DB.beginTransaction();
      await Account.create({ number: 1 });
      setImmediate(() => hook.enable());
      await DB.commit();
      expect([DB.currentTransaction, tracer.getStore()]).toEqual([undefined, 'span']);
    });
    hook.disable();
    await tick();
    expect(DB.currentTransaction).toBeUndefined();
  });
});

describe('await using', () => {
  it('rolls back what was not committed, and takes the caller out', async () => {
    {
      await using _transaction = await DB.beginTransaction();
      await Account.create({ number: 1 });
    }
    await Account.create({ number: 2 });
    {
      await using transaction = await DB.beginTransaction();
      await Account.create({ number: 3 });
      await transaction.commit();
    }
    expect(DB.currentTransaction).toBeUndefined();
    expect(await numbers()).toEqual([2, 3]);
  });

  it("lets a failed commit's error through", async () => {
    await fail('commitTransaction', 251);
    const error = await failure(async () => {
      await using transaction = await DB.beginTransaction();
      await Account.create({ number: 1 });
      await transaction.commit();
    });
    expect(error.codeName).toBe('NoSuchTransaction');
  });

  it.runIf(Number.parseInt(process.versions.node) >= 24)("works with the engine's own syntax", async () => {
    const source = '{ await using t = await DB.beginTransaction(); await write(1); } await write(2);';
    // The test's compiler would rewrite the syntax.
    const AsyncFunction = async function () {}.constructor as any;
    await new AsyncFunction('DB', 'write', source)(DB, (number: number) => Account.create({ number }));
    expect(await numbers()).toEqual([2]);
  });
});
