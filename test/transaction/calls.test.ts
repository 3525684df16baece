import { setImmediate as tick } from 'node:timers/promises';
import { AfterSave, BeforeSave, DB, Entity, Field, Model } from 'tacit-odm';
import { describe, expect, it } from 'vitest';
import { Account, account, built, Stock, useBank } from '../support/bank.js';
import { failure, signal } from '../support/harness.js';

@Entity('orders')
class Order extends Model {
  @Field(Number) number = 1;
  before?: () => unknown;
  after?: () => unknown;

  @BeforeSave() runBefore() {
    return this.before?.();
  }

  @AfterSave() runAfter() {
    return this.after?.();
  }
}

const order = (hooks: Partial<Order>) => Object.assign(new Order(), hooks);
const { numbers, balances, fail, sent, stored } = useBank({ models: [Order] });
const thrower = (error: Error) => () => Promise.reject(error);

describe('parallel calls', () => {
  it('commit in one attempt, also as the first commands', async () => {
    const attempt = await DB.transaction(async (transaction) => {
      await Promise.all([
        Account.create({ number: 1 }),
        Stock.create({}),
        Account.create({ number: 2 }),
        Order.create({}),
      ]);
      return transaction.attempt;
    });
    expect([attempt, await numbers()]).toEqual([1, [1, 2]]);
  });

  it('go out one at a time and in order, cursor fetches included', async () => {
    await Account.insertMany([1, 2, 3, 4].map((number) => ({ number })));
    let [inFlight, most] = [0, 0];
    const started = () => (most = Math.max(most, ++inFlight));
    const ended = () => inFlight--;
    DB.client.on('commandStarted', started).on('commandSucceeded', ended);
    const drain = async () => {
      for await (const found of Account.query().options({ batchSize: 1 }).stream())
        await Stock.count({ count: found.number });
    };
    const results = await DB.transaction(() =>
      Promise.all([
        Account.count(),
        Account.create({ number: 5 }),
        Account.count(),
        Account.deleteMany({ number: 5 }),
        Account.count(),
        drain(),
        drain(),
      ]),
    );
    DB.client.off('commandStarted', started).off('commandSucceeded', ended);
    expect([most, results[0], results[2], results[4]]).toEqual([1, 4, 5, 4]);
  });

  it('on one instance take turns, so that it is inserted once and its version moves once for each change', async () => {
    const stock = new Stock();
    await Promise.all([stock.save(), stock.save()]);
    await DB.transaction(async () => {
      stock.count = 1;
      const first = stock.save();
      stock.count = 2;
      await Promise.all([first, stock.save(), stock.save()]);
    });
    expect(await stored('stock')).toMatchObject([{ count: 2, version: 3 }]);
  });

  it('do not deadlock when hooks use models, their own instance included', async () => {
    const first: Order = order({
      before: () => Account.create({ number: 1 }),
      after: () => first.number++ === 1 && first.save(),
    });
    first.before = async () => (await Account.exists({ number: 1 })) || Account.create({ number: 1 });
    await DB.transaction(() =>
      Promise.all([first.save(), order({ after: () => Account.create({ number: 2 }) }).save()]),
    );
    expect([await numbers(), (await stored('orders')).map(({ number }) => number)]).toEqual([
      [1, 2],
      [2, 1],
    ]);
  });
});

describe('commit', () => {
  it('waits for calls that nobody awaited, with their hooks and joined scopes', async () => {
    const slowly = (number: number) => () => tick().then(() => Account.create({ number }));
    await DB.transaction(() => {
      void Account.create({ number: 1 });
      void order({ before: slowly(2), after: slowly(3) }).save();
      void DB.transaction(slowly(4));
    });
    expect([await numbers(), (await stored('orders')).length]).toEqual([[1, 2, 3, 4], 1]);
  });

  it('does not wait for an idle stream, whose cursor it closes and whose next read is refused', async () => {
    await Account.insertMany([1, 2, 3].map((number) => ({ number })));
    sent();
    const stream = await DB.transaction(async () => {
      const made = Account.query().options({ batchSize: 2 }).stream();
      await made.next();
      return made;
    });
    expect((await failure(stream.next())).code).toBe('TRANSACTION_CLOSED');
    await stream.return!();
    expect(sent()).toEqual(['find', 'killCursors', 'commitTransaction']);
  });

  it('is refused from a hook, and from a joined callback through the outer handle', async () => {
    const fromHook = await failure(DB.transaction(() => order({ after: () => DB.commit() }).save()));
    const fromJoined = await failure(DB.transaction((outer) => DB.transaction(() => outer.commit())));
    expect([fromHook.code, fromJoined.code, await stored('orders')]).toEqual([
      ...Array(2).fill('NOT_ALLOWED_IN_TRANSACTION'),
      [],
    ]);
  });
});

describe('late work', () => {
  const lateCalls = {
    'a write': () => Account.create({ number: 2 }),
    'a read': () => Account.count(),
    'a raw write': () => DB.collection('accounts').insertOne({ number: 2 }),
    'a stream': () => Account.query().stream().next(),
    afterCommit: async () => DB.afterCommit(() => Account.create({ number: 2 })),
    'a joining transaction': () => DB.transaction(() => Account.create({ number: 2 })),
    'a begin': () => DB.beginTransaction(),
  };

  it.each(Object.entries(lateCalls))('is refused after the commit: %s', async (_, call) => {
    const ended = signal();
    let late!: Promise<unknown>;
    await DB.transaction(async () => {
      late = ended.fired.then((): Promise<unknown> => call());
      await Account.create({ number: 1 });
    });
    ended.fire();
    expect([(await failure(late)).code, await numbers()]).toEqual(['TRANSACTION_CLOSED', [1]]);
  });

  it('never joins the next attempt, not through its handle either', async () => {
    await fail('insert', 112);
    const rerun = signal();
    const late: Promise<any>[] = [];
    await DB.transaction(async (transaction) => {
      if (transaction.attempt === 1) {
        late.push(failure(rerun.fired.then(() => Account.create({ number: 8 }))));
        late.push(
          failure(DB.outside(() => rerun.fired.then(() => transaction.run(() => Account.create({ number: 9 }))))),
        );
      }
      await Account.create({ number: 1 });
      rerun.fire();
      await Promise.all(late);
    });
    expect([(await Promise.all(late)).map(({ code }) => code), await numbers()]).toEqual([
      Array(2).fill('TRANSACTION_CLOSED'),
      [1],
    ]);
  });

  it('can leave deliberately through outside', async () => {
    const ended = signal();
    let late!: Promise<unknown>;
    await DB.transaction(() => void (late = ended.fired.then(() => DB.outside(() => Account.create({ number: 2 })))));
    ended.fire();
    await late;
    expect(await numbers()).toEqual([2]);
  });

  it('does not include a stream that was made before the transaction, which stays outside it', async () => {
    const stream = Account.query().stream();
    await DB.transaction(async () => {
      await Account.create({ number: 1 });
      expect((await stream.next()).done).toBe(true);
    });
  });
});

describe('a transaction is doomed', () => {
  it('by a server error that is caught, and fails once with it as the cause', async () => {
    await Account.create({ number: 1 });
    const seen: any[] = [];
    const error = await failure(
      DB.transaction(async () => {
        await Account.create({ number: 2 });
        seen.push(await failure(Account.create({ number: 1 })), await failure(Account.count()));
      }),
    );
    expect(seen.map(({ code }) => code)).toEqual(['DUPLICATE_KEY', 'TRANSACTION_DOOMED']);
    expect([error.code, error.cause, seen[1].cause, await numbers()]).toEqual([
      'TRANSACTION_DOOMED',
      seen[0],
      seen[0],
      [1],
    ]);
  });

  it.each([
    ['a call whose after hook throws', (error: Error) => order({ after: thrower(error) }).save()],
    [
      'a call whose hook wrote before it threw',
      (error: Error) => order({ before: () => Stock.create({}).then(thrower(error)) }).save(),
    ],
    [
      'a joined scope that throws after a write',
      (error: Error) => DB.transaction(() => Stock.create({}).then(thrower(error))),
    ],
    [
      'a joined scope whose write lands after it threw',
      (error: Error) => DB.transaction(() => Promise.all([Stock.create({}), Promise.reject(error)])),
    ],
    ['a native callback that throws', (error: Error) => DB.native(thrower(error))],
  ])('by %s', async (_, step) => {
    const cause = new Error('half done');
    const error = await failure(
      DB.transaction(async () => void [await Account.create({ number: 1 }), await failure(step(cause))]),
    );
    expect([error.code, error.cause, await numbers(), await stored('stock')]).toEqual([
      'TRANSACTION_DOOMED',
      cause,
      [],
      [],
    ]);
  });

  it('by a call that fails while commit is waiting for it, though it changed nothing', async () => {
    const cause = new Error('too late to handle');
    const work = DB.transaction(async () => {
      await Account.create({ number: 1 });
      order({ before: () => tick().then(thrower(cause)) })
        .save()
        .catch(() => {});
    });
    expect([await failure(work), await numbers()]).toMatchObject([{ code: 'TRANSACTION_DOOMED', cause }, []]);
  });

  it.each([
    ['VALIDATION_FAILED', () => built({}).save()],
    ['INVALID_FILTER', () => Account.deleteMany({ number: undefined })],
    ['INVALID_FILTER', () => Account.findById('nope')],
  ])('by a call that nobody awaited, however soon it fails with %s', async (code, step) => {
    const work = DB.transaction(async () => {
      await Account.create({ number: 1 });
      step().catch(() => {});
    });
    expect([await failure(work), await numbers()]).toMatchObject([{ cause: { code } }, []]);
  });

  it('by write errors inside the reply to a raw command', async () => {
    await Account.create({ number: 1 });
    const work = DB.transaction(() => DB.command({ insert: 'accounts', documents: [{ number: 1 }] }));
    expect(await failure(work)).toMatchObject({ code: 'TRANSACTION_DOOMED', cause: { code: 11000 } });
  });
});

describe('a failure that changed nothing', () => {
  it.each([
    ['VALIDATION_FAILED', () => Account.create({ number: 'many' as any })],
    ['INVALID_FILTER', () => Account.deleteMany({ number: undefined })],
    ['NOT_FOUND', () => account(404)],
    [
      'NOT_FOUND',
      () => DB.transaction(() => Account.updateOne({ number: 404 }, { balance: 1 }).then(() => account(404))),
    ],
    [
      'NOT_FOUND',
      () =>
        DB.transaction(() =>
          Account.query()
            .lockForUpdate()
            .all()
            .then(() => account(404)),
        ),
    ],
    ['VALIDATION_FAILED', () => Account.saveAll([built({ number: 5 }), built({})])],
    [undefined, () => DB.collection('accounts').updateOne({}, { noOperator: 1 })],
  ])('can be caught (%s)', async (code, step) => {
    await DB.transaction(async () => {
      await Account.create({ number: 1 });
      expect((await failure(step())).code).toBe(code);
      await Account.create({ number: 2 });
    });
    expect(await numbers()).toEqual([1, 2]);
  });

  it('still rolls back its parallel sibling if it leaves the callback', async () => {
    await Account.insertMany([{ number: 1 }, { number: 2 }]);
    const work = DB.transaction(async () => {
      const [good, bad] = await Promise.all([account(1), account(2)]);
      good.balance = 0;
      bad.balance = NaN;
      await Promise.all([good.save(), bad.save()]);
    });
    expect([(await failure(work)).code, await balances()]).toEqual(['VALIDATION_FAILED', [100, 100]]);
  });
});
