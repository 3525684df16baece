import { MongoClient } from 'mongodb';
import { DB, DeletedAt, Embedded, Entity, Field, Model, Transactional, trusted } from 'tacit-odm';
import { assertCount, assertExists, assertMissing, createTestDatabase, withTestDatabase } from 'tacit-odm/testing';
import { afterAll, beforeAll, describe, expect, onTestFinished, test, vi } from 'vitest';
import { failure, signal } from '../support/harness.js';
import { serverUri } from '../support/server.js';

@Embedded()
class Card {
  @Field(String) label!: string;
  @Field(String, { hidden: true }) pin!: string;
}

@Entity('accounts')
class Account extends Model {
  @Field(Number, { unique: true }) number!: number;
  @Field(Number) balance = 0;
  @Field(String, { optional: true, hidden: true, name: 'pw' }) password?: string;
  @Field([() => Card], { optional: true }) cards?: Card[];
}

@Entity('notes')
class Note extends Model {
  @Field(String) text!: string;
  @DeletedAt() deletedAt?: Date;
}

const models = [Account];
const witness = new MongoClient(serverUri());
const databasesLike = async (name: string) =>
  (await witness.db().admin().listDatabases({ nameOnly: true })).databases
    .map((database) => database.name)
    .filter((found) => found.startsWith(name));

beforeAll(() => void vi.stubEnv('MONGODB_URI', serverUri()));
afterAll(async () => {
  vi.unstubAllEnvs();
  await witness.close();
});

describe('a test database', () => {
  test('serves DB, models and @Transactional though DB was never connected, and is dropped', async () => {
    class Bank {
      @Transactional()
      async open() {
        await Account.create({ number: 1 });
        return DB.name;
      }
    }
    const name = await withTestDatabase(async ({ db }) => {
      expect(await new Bank().open()).toBe(db.name);
      expect(await witness.db(db.name).collection('accounts').countDocuments()).toBe(1);
      return db.name;
    });
    expect(await databasesLike(name)).toEqual([]);
    expect((await failure(Account.count())).code).toBe('NOT_CONNECTED');
  });

  test('is dropped when the test fails with transactions open, and the error is passed on', async () => {
    const error = new Error('the test failed');
    let name = '';
    const failing = withTestDatabase({ models }, async () => {
      name = DB.name;
      const session = DB.client.startSession();
      session.startTransaction();
      await DB.client.db().collection('accounts').insertOne({ number: 2 }, { session });
      await DB.beginTransaction();
      await Account.create({ number: 1 });
      throw error;
    });
    expect(await failure(failing)).toBe(error);
    expect(await databasesLike(name)).toEqual([]);
  });

  test("wins over the application's connection, and leaves that as it was", async () => {
    await DB.connect(serverUri(), { database: 'kit_application', models });
    try {
      await withTestDatabase(() => DB.transaction(() => Account.create({ number: 1 })));
      expect([DB.name, await Account.count()]).toEqual(['kit_application', 0]);
    } finally {
      await witness.db('kit_application').dropDatabase();
      await DB.close();
    }
  });

  test('keeps concurrent tests and their tenants apart, and drops the tenants too', async () => {
    const arrivals = [signal(), signal()];
    const tenants = ['kit_tenant', `kit_${'long'.repeat(14)}`];
    const names = await Promise.all(
      arrivals.map((arrival) =>
        withTestDatabase({ models }, async () => {
          await Account.create({ number: 1 });
          for (const database of tenants) await DB.within({ database }, () => Account.create({ number: 1 }));
          arrival.fire();
          await Promise.all(arrivals.map(({ fired }) => fired));
          await assertCount(Account, 1);
          for (const database of tenants) expect(await Account.within({ database }).count()).toBe(1);
          expect(await databasesLike(DB.name)).toHaveLength(3);
          return DB.name;
        }),
      ),
    );
    for (const name of [...names, 'kit_']) expect(await databasesLike(name)).toEqual([]);
  });

  test('drops what a run left more than a day ago, and nothing newer or otherwise named', async () => {
    const bornAgo = (hours: number) =>
      `tacit_test_${Math.floor(Date.now() / 1000 - hours * 3600).toString(36)}_0123abcd`;
    const names = [bornAgo(25), bornAgo(23), 'tacit_test_mine'];
    for (const name of names) await witness.db(name).createCollection('left');
    const uri = `${serverUri()}${serverUri().includes('?') ? '&' : '?'}appName=sweeper`;
    await withTestDatabase({ uri }, () => {});
    expect(await Promise.all(names.map(databasesLike))).toEqual([[], [names[1]], [names[2]]]);
    for (const name of names) await witness.db(name).dropDatabase();
  });

  test("goes by the server's clock, so a frozen date neither ages its database nor gets another's dropped", async () => {
    const uriOf = (appName: string) => `${serverUri()}${serverUri().includes('?') ? '&' : '?'}appName=${appName}`;
    onTestFinished(() => void vi.useRealTimers());
    vi.useFakeTimers({ toFake: ['Date'], now: new Date('2020-01-01') });
    await using past = await createTestDatabase({ uri: uriOf('past'), models });
    vi.setSystemTime(new Date('2090-01-01'));
    await withTestDatabase({ uri: uriOf('future') }, () => {});
    expect(await databasesLike(past.db.name)).toEqual([past.db.name]);
  });

  test('with global is DB itself until it closes, and reset empties it but keeps the indexes', async () => {
    const kit = await createTestDatabase({ models, global: true });
    await Account.create({ number: 1 });
    await Account.within({ database: 'tenant' }).create({ number: 1 });
    kit.writeConflict();
    await kit.reset();
    expect([await Account.count(), await Account.within({ database: 'tenant' }).count()]).toEqual([0, 0]);
    await DB.transaction(() => Account.create({ number: 1 }), { retries: 0 });
    expect((await failure(Account.create({ number: 1 }))).code).toBe('DUPLICATE_KEY');
    await kit.close();
    expect((await failure(Account.count())).code).toBe('NOT_CONNECTED');
  });

  test('refuses bad options', async () => {
    expect((await failure(withTestDatabase({ database: 'mine' } as any, () => {}))).code).toBe('INVALID_ARGUMENT');
    expect((await failure(withTestDatabase([Account] as any, () => {}))).code).toBe('INVALID_ARGUMENT');
    expect((await failure(withTestDatabase({ models } as any))).code).toBe('INVALID_ARGUMENT');
    expect((await failure(withTestDatabase({ stirct: true } as any, () => {}))).message).toContain('stirct');
  });
});

describe('strict mode', () => {
  test('runs each callback twice and commits once', () =>
    withTestDatabase({ models, strict: true }, async () => {
      let runs = 0;
      let commits = 0;
      await DB.transaction(async () => {
        runs++;
        DB.afterCommit(() => commits++);
        await Account.create({ number: 1 });
      });
      expect([runs, commits]).toEqual([2, 1]);
      await assertCount(Account, 1);
    }));

  test('fails a callback whose edit of an outside instance would make a retry do nothing', () =>
    withTestDatabase({ models, strict: true }, async () => {
      const account = await Account.create({ number: 1, balance: 100 });
      const close = async () => {
        if (account.balance === 0) return;
        account.balance = 0;
        await Account.create({ number: 2, balance: 100 }); // A conflict here would go unnoticed in production.
        await account.save();
      };
      expect((await failure(DB.transaction(close))).code).toBe('UNSAFE_RETRY');
    }));

  test('fails a callback that is unsafe to run again', () =>
    withTestDatabase({ models, strict: true }, async () => {
      const account = await Account.create({ number: 1, balance: 100 });
      const withdraw = async () => {
        account.balance -= 10;
        await account.save();
      };
      expect((await failure(DB.transaction(withdraw))).code).toBe('UNSAFE_RETRY');
      await assertExists(Account, { balance: 100 });
    }));
});

describe('faults', () => {
  const open = (number: number, options = {}) =>
    DB.transaction(async ({ attempt }) => (await Account.create({ number }), attempt), options);

  test('a write conflict reruns the transaction, and spares writes outside one', () =>
    withTestDatabase({ models }, async (kit) => {
      kit.writeConflict();
      await Account.create({ number: 1 });
      expect([await open(2), await open(3)]).toEqual([2, 1]);

      kit.writeConflict({ times: Infinity });
      const error = await failure(open(4, { retries: 2 }));
      expect([error.code, error.cause.codeName]).toEqual(['RETRIES_EXHAUSTED', 'WriteConflict']);
      await assertCount(Account, 3);
    }));

  test('an unknown commit reaches the caller, stored or not', () =>
    withTestDatabase({ models }, async (kit) => {
      kit.unknownCommit();
      expect((await failure(open(1))).code).toBe('COMMIT_UNKNOWN');
      kit.unknownCommit({ stored: false });
      expect((await failure(open(2))).code).toBe('COMMIT_UNKNOWN');
      await open(3);
      expect(await Account.distinct('number')).toEqual([1, 3]);
    }));

  test('concurrent tests each get their own, though all are armed before any strikes', async () => {
    const arrivals = [signal(), signal(), signal()];
    const attempts = arrivals.map((arrival, times) =>
      withTestDatabase({ models }, async (kit) => {
        if (times > 0) kit.writeConflict({ times });
        arrival.fire();
        await Promise.all(arrivals.map(({ fired }) => fired));
        return open(1);
      }),
    );
    expect(await Promise.all(attempts)).toEqual([1, 2, 3]);
  });

  test('one that never strikes fails the test', async () => {
    const error = await failure(withTestDatabase((kit) => kit.writeConflict()));
    expect(error.message).toContain('writeConflict() had no effect');
  });
});

describe('assertions', () => {
  const message = async (assertion: Promise<unknown>) => {
    const error = await failure(assertion);
    expect(error.name).toBe('AssertionError');
    return error.message.replace(/_id: new ObjectId\('\w+'\), /g, '').split('\n');
  };

  test('say what was looked for, and show the nearest documents', () =>
    withTestDatabase({ models }, async () => {
      expect(await message(assertExists(Account))).toEqual([
        'Expected at least 1 Account, but found none.',
        'No Account is stored in "accounts".',
      ]);
      await Account.insertMany(Array.from({ length: 20 }, (_, number) => ({ number, balance: 5 })));
      expect((await assertExists(Account, { number: 17 })).balance).toBe(5);
      await assertMissing(Account, { number: 20 });
      await assertCount(Account, 2, { number: trusted({ $lt: 2 }) });

      expect((await message(assertExists(Account, { number: 17, balance: 6 }))).slice(0, 4)).toEqual([
        'Expected at least 1 Account matching { number: 17, balance: 6 }, but found none.',
        'The nearest of the 20 stored:',
        '  { number: 17, balance: 5 } (fails balance)',
        '  { number: 0, balance: 5 } (fails number, fails balance)',
      ]);
      expect(await message(assertMissing(Account, { number: 3 }))).toEqual([
        'Expected no Account matching { number: 3 }, but found 1:',
        '  { number: 3, balance: 5 }',
      ]);
      expect((await message(assertCount(Account, 2))).at(-1)).toBe('  and 17 more');
      expect((await failure(assertMissing(Account, undefined))).code).toBe('INVALID_FILTER');
    }));

  test('point out a soft-deleted match', () =>
    withTestDatabase(async () => {
      await (await Note.create({ text: 'a' })).delete();
      expect((await message(assertExists(Note, { text: 'a' }))).at(-1)).toContain('(is soft-deleted)');
      await assertExists(Note, { text: 'a' }, { withDeleted: true });
    }));

  test('show no hidden value, of the filter or of a document', () =>
    withTestDatabase({ models }, async () => {
      await Account.create({ number: 1, password: 'secret-1', cards: [{ label: 'main', pin: 'secret-2' }] });
      const filters: any[] = [
        { password: 'secret-3' },
        { 'cards.pin': 'secret-3' },
        { cards: trusted({ $elemMatch: { pin: 'secret-3' } }) },
        trusted({ $or: [{ password: { $in: ['secret-3'] } }] }),
        trusted({ $expr: { $eq: ['$password', 'secret-3'] } }),
      ];
      for (const filter of filters) {
        const text = (await message(assertExists(Account, filter))).join('\n');
        expect(text).toContain("cards: [ { label: 'main', pin: [hidden] } ]");
        expect(text).not.toContain('secret');
      }
    }));
});

describe('waitForOutbox', () => {
  test('waits for messages, for those that their handlers publish elsewhere, and for delayed ones if asked', () =>
    withTestDatabase({ models }, async (kit) => {
      const inTenant = <Result>(work: () => Promise<Result>) => DB.within({ database: 'tenant' }, work);
      await DB.outbox.consume('first', ({ payload }) => inTenant(() => DB.outbox.publish('second', payload)));
      await DB.outbox.consume<number>('second', ({ payload }) => Account.create({ number: payload }), {
        databases: ['tenant'],
      });
      await DB.outbox.publish('first', 1);
      await DB.outbox.publish('first', 2, { delayMS: 3_600_000 });
      await kit.waitForOutbox();
      await inTenant(() => assertCount(Account, 1));
      await kit.waitForOutbox({ delayed: true });
      await inTenant(() => assertCount(Account, 2));
    }));

  test('fails, and says why, if a topic has no worker or a message is parked', () =>
    withTestDatabase({ onError() {} }, async (kit) => {
      await DB.outbox.publish('t');
      expect((await failure(kit.waitForOutbox({ timeoutMS: 0 }))).message).toContain('1 of "t"');
      await DB.outbox.consume('t', () => Promise.reject(new Error('no stamps')), { maxAttempts: 1 });
      expect((await failure(kit.waitForOutbox())).message).toContain('"t": no stamps');
    }));
});
