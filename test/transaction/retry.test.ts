import { Long, MongoServerError } from 'mongodb';
import { DB, Transactional } from 'tacit-odm';
import { describe, expect, it } from 'vitest';
import { Account, account, useBank } from '../support/bank.js';
import { failure, signal } from '../support/harness.js';
import { withEnoughTime } from '../support/time-limit.js';

const { numbers, balances, fail, failPoint, forcedRetries, sent, reported, raw } = useBank();

describe('a callback', () => {
  it('commits, and gives its value', async () => {
    const states: unknown[] = [];
    const handle = await DB.transaction(async (transaction) => {
      states.push(transaction.state, transaction.attempt);
      await Account.create({ number: 1 });
      states.push(transaction.state, await numbers());
      return transaction;
    });
    expect([...states, handle.state]).toEqual(['starting', 1, 'in_progress', [], 'committed']);
    expect(await numbers()).toEqual([1]);
  });

  it('sends nothing if it makes no call', async () => {
    expect(await DB.transaction(() => 7)).toBe(7);
    expect(sent()).toEqual([]);
  });

  it.each([new Error('no'), 'text', undefined])(
    'rolls back when it throws %s, which the caller gets as it is',
    async (thrown) => {
      const error = await failure(
        DB.transaction(async () => {
          await Account.create({ number: 1 });
          throw thrown;
        }),
      );
      expect(error).toBe(thrown);
      expect(sent()).toEqual(['insert', 'abortTransaction']);
      expect(await numbers()).toEqual([]);
    },
  );

  it.each(forcedRetries)('runs again after %s', async (_, force) => {
    await force();
    const retries: unknown[] = [];
    const onRetry = (error: any, attempt: number) =>
      retries.push([error.hasErrorLabel('TransientTransactionError'), attempt]);
    const attempt = await DB.transaction(async ({ attempt }) => (await Account.create({ number: 1 })) && attempt, {
      onRetry,
    });
    expect([attempt, retries, await numbers()]).toEqual([2, [[true, 1]], [1]]);
  });

  it('runs again after a lost connection, also for the commands that were in flight beside it', async () => {
    await fail('insert', { blockConnection: true, blockTimeMS: 200, closeConnection: true }, 3);
    await Promise.all([
      DB.transaction(() => Account.create({ number: 1 })),
      DB.transaction(() => Account.create({ number: 2 })),
      DB.transaction(() => Account.insertMany([{ number: 3 }, { number: 4 }])),
    ]);
    expect(await numbers()).toEqual([1, 2, 3, 4]);
  });

  it("runs again after a primary steps down, and gives the driver's monitor nothing that it cannot read", async () => {
    await fail('find', 10107);
    const counters: unknown[] = [];
    const onRetry = (error: any) => counters.push(error.topologyVersion.counter);
    await DB.transaction(() => Account.find(), { onRetry });
    expect(counters).toEqual([expect.any(Long)]);
  });

  it('runs again after a real conflict with another client, on fresh data', async () => {
    await Account.create({ number: 1 });
    await DB.transaction(async ({ attempt }) => {
      const found = await account(1);
      if (attempt === 1) await raw.collection('accounts').updateOne({ number: 1 }, { $inc: { balance: 5 } });
      found.balance -= 10;
      await found.save();
    });
    expect(await balances()).toEqual([95]);
  });

  it.each([
    ['wraps it twice', (error: unknown) => Promise.reject(new Error('a', { cause: new Error('b', { cause: error }) }))],
    ['wraps it among others', (error: unknown) => Promise.reject(new AggregateError([new Error('a'), error]))],
    ['swallows it', () => undefined],
    ['rolls back first', (error: unknown) => DB.rollback().then(() => Promise.reject(error))],
  ])('runs again after a transient error though it %s', async (_, handle) => {
    await fail('insert', 112);
    await DB.transaction(() => Account.create({ number: 1 }).catch(handle));
    expect(await numbers()).toEqual([1]);
  });

  it('does not run again if it answers a transient error with an unrelated one', async () => {
    await fail('insert', 112);
    const own = new Error('payment failed');
    expect(await failure(DB.transaction(() => Account.create({ number: 1 }).catch(() => Promise.reject(own))))).toBe(
      own,
    );
  });

  it("does not run again for a transient error that is not this attempt's", async () => {
    const foreign = new MongoServerError({ errmsg: 'from elsewhere', errorLabels: ['TransientTransactionError'] });
    foreign.cause = foreign;
    let runs = 0;
    const work = DB.transaction(async () => {
      await Account.create({ number: ++runs });
      throw foreign;
    });
    expect([await failure(work), runs]).toEqual([foreign, 1]);
  });

  it.each([0, 2])('runs at most 1 + %i times', async (retries) => {
    await fail('insert', 112, 100);
    let runs = 0;
    const error = await failure(DB.transaction(() => Account.create({ number: ++runs }), { retries }));
    expect(error).toMatchObject({ code: 'RETRIES_EXHAUSTED', cause: { code: 112 }, codeName: 'WriteConflict' });
    expect(error.hasErrorLabel('TransientTransactionError')).toBe(true);
    expect(runs).toBe(retries + 1);
  });

  it('stops retrying at timeoutMS', async () => {
    await failPoint('alwaysOn', { failCommands: ['insert'], errorCode: 112 });
    await withEnoughTime(500, async (timeoutMS) => {
      let hasRetried = false;
      const onRetry = () => (hasRetried = true);
      const error = await failure(DB.transaction(() => Account.create({ number: 1 }), { timeoutMS, onRetry }));
      if (hasRetried) expect(error).toMatchObject({ code: 'RETRIES_EXHAUSTED', cause: { code: 112 } });
      return hasRetried;
    });
  });

  it('goes on when onRetry throws, which is reported', async () => {
    await fail('insert', 112);
    const broken = new Error('metrics are down');
    await DB.transaction(() => Account.create({ number: 1 }), { onRetry: () => Promise.reject(broken) });
    expect([await numbers(), reported]).toEqual([[1], [broken]]);
  });
});

describe('an interruption', () => {
  const stuck = async (started?: () => void) => {
    await Account.create({ number: 1 });
    started?.();
    await new Promise(() => {});
  };

  it('by timeoutMS ends a callback that hangs, and frees its locks', async () => {
    await withEnoughTime(200, async (timeoutMS) => {
      let hasLock = false;
      const work = DB.transaction(() => stuck(() => (hasLock = true)), { timeoutMS });
      expect((await failure(work)).code).toBe('TRANSACTION_TIMEOUT');
      return hasLock;
    });
    await Account.create({ number: 1, balance: 7 });
    expect(await balances()).toEqual([7]);
  });

  it('does not wait for a command that the server is holding', async () => {
    await fail('insert', { blockConnection: true, blockTimeMS: 1500 });
    const write = signal<Promise<unknown>>();
    let hasSettled = false;
    const work = DB.transaction(
      () => {
        const creating = Account.create({ number: 1 }).finally(() => (hasSettled = true));
        write.fire(failure(creating));
        return creating;
      },
      { timeoutMS: 50 },
    );
    expect([(await failure(work)).code, hasSettled]).toEqual(['TRANSACTION_TIMEOUT', false]);
    expect(await write.fired).toMatchObject({ code: 'TRANSACTION_CLOSED' });
    await Account.create({ number: 1, balance: 7 });
    expect(await balances()).toEqual([7]);
  });

  it("by a signal rejects with the signal's reason, and runs the rollback callbacks", async () => {
    const controller = new AbortController();
    const reason = new Error('the client hung up');
    const log: string[] = [];
    const work = DB.transaction(
      () => {
        DB.afterRollback(() => log.push('rolled back'));
        return stuck(() => controller.abort(reason));
      },
      { signal: controller.signal },
    );
    expect([await failure(work), log, await numbers()]).toEqual([reason, ['rolled back'], []]);
  });

  it('by a signal that is already aborted keeps the callback from running', async () => {
    const error = await failure(DB.transaction(() => Account.create({ number: 1 }), { signal: AbortSignal.abort() }));
    expect([error.name, sent()]).toEqual(['AbortError', []]);
  });

  it.each([
    ['the end of the callback', async () => {}],
    ['the callback itself', () => DB.commit()],
  ])('comes too late once %s has sent the commit', async (_, end) => {
    const controller = new AbortController();
    await fail('commitTransaction', { blockConnection: true, blockTimeMS: 50 });
    const abort = ({ commandName }: any) => commandName === 'commitTransaction' && controller.abort();
    DB.client.on('commandStarted', abort);
    const value = await DB.transaction(
      async () => {
        await Account.create({ number: 1 });
        await end();
        return 'done';
      },
      { signal: controller.signal },
    ).finally(() => DB.client.off('commandStarted', abort));
    expect([value, controller.signal.aborted, await numbers()]).toEqual(['done', true, [1]]);
  });
});

describe('@Transactional', () => {
  class Service {
    runs = 0;

    @Transactional({ retries: 1 })
    async open(number: number, fails = false) {
      this.runs++;
      await Account.create({ number });
      if (fails) throw new Error('no');
      return number;
    }
  }

  it('runs a method as a callback, with its this, arguments and name', async () => {
    const service = new Service();
    await fail('insert', 112);
    expect([await service.open(1), service.runs, service.open.name]).toEqual([1, 2, 'open']);
    await failure(service.open(2, true));
    expect(await numbers()).toEqual([1]);
  });

  it('joins by default, as the function does', async () => {
    await DB.transaction(async () => {
      await new Service().open(1);
      await DB.rollback();
    });
    expect(await numbers()).toEqual([]);
  });

  it('refuses a place other than a method', () => {
    expect(() => (Transactional as any)({}, 'open', {})).toThrow(/with brackets/);
    expect(() => (Transactional() as any)({}, 'field')).toThrow(/on a method/);
  });
});

describe('bad options', () => {
  it.each([
    [{ retry: 3 }, /no option "retry"/],
    [{ retries: -1 }, /retries must be/],
    [{ retries: '3' }, /retries must be/],
    [{ timeoutMS: 0 }, /timeoutMS must be/],
    [{ propagation: 'sometimes' }, /propagation must be/],
    [{ using: {} }, /using must be/],
    [{ using: [{}] }, /not an instance/],
    [{ writeConcern: 'majority' }, /writeConcern must be/],
  ])('such as %j are refused before the callback runs', async (options, message) => {
    const error = await failure(DB.transaction(() => Account.create({ number: 1 }), options as any));
    expect([error.code, error.message, sent()]).toEqual(['INVALID_ARGUMENT', expect.stringMatching(message), []]);
  });
});
