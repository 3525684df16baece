import { Database, DB, Entity, Field, Model } from 'tacit-odm';
import { describe, expect, it } from 'vitest';
import { Account, account, useBank } from '../support/bank.js';
import { failure } from '../support/harness.js';
import { serverUri } from '../support/server.js';

const { numbers, commands, name, client } = useBank();
let tenants = 0;
const newTenant = () => `${name}_${++tenants}`;
const accountsIn = (database: string) => client.db(database).collection('accounts');
const last = () => commands.at(-1)!.command;

async function connect(
  source: Parameters<typeof Database.connect>[0],
  options: Parameters<typeof Database.connect>[1],
) {
  const db = await Database.connect(source, options);
  return Object.assign(db, { [Symbol.asyncDispose]: () => db.close() });
}

describe('within a tenant', () => {
  it('everything persists there, with its indexes, and concurrent requests stay apart', async () => {
    const [one, two] = [newTenant(), newTenant()];
    const request = (database: string, number: number) =>
      DB.within({ database }, async () => {
        await DB.transaction(() => Account.create({ number }));
        return [
          DB.name,
          await DB.collection('accounts').distinct('number'),
          (await failure(Account.create({ number }))).code,
        ];
      });
    expect(await Promise.all([request(one, 1), request(two, 2)])).toEqual([
      [one, [1], 'DUPLICATE_KEY'],
      [two, [2], 'DUPLICATE_KEY'],
    ]);
    expect(await numbers()).toEqual([]);
  });

  it('an instance is saved back to where it came from', async () => {
    const database = newTenant();
    const theirs = await DB.within({ database }, () => Account.create({ number: 1 }));
    const archived = await Account.within({ collection: 'archive' }).create({ number: 2 });
    const ours = await Account.create({ number: 3 });
    await Object.assign(theirs, { balance: 1 }).save();
    await DB.within({ database }, () =>
      Account.saveAll([Object.assign(archived, { balance: 2 }), Object.assign(ours, { balance: 3 })]),
    );
    const balances = [accountsIn(database), client.db(name).collection('archive'), accountsIn(name)].map((from) =>
      from.distinct('balance'),
    );
    expect(await Promise.all(balances)).toEqual([[1], [2], [3]]);
  });

  it.each([undefined, '', 'a/b', 'a.b', 'x'.repeat(64), { $ne: 1 }])('the name %j is refused', async (database) => {
    expect((await failure(DB.within({ database } as any, () => Account.count()))).code).toBe('INVALID_ARGUMENT');
    expect(() => Account.within({ database } as any)).toThrow(/not a database name/);
  });
});

describe('a first use inside a transaction', () => {
  it('costs nothing if no command has been sent', async () => {
    const database = newTenant();
    const attempts = await DB.transaction(({ attempt }) =>
      DB.within({ database }, () => Account.create({ number: 1 }).then(() => attempt)),
    );
    expect([attempts, await accountsIn(database).countDocuments()]).toEqual([1, 1]);
  });

  it('of a tenant costs one uncounted rerun otherwise, and has its unique indexes', async () => {
    const database = newTenant();
    const attempts = await DB.transaction(
      async ({ attempt }) => {
        await Account.create({ number: 1 });
        await DB.within({ database }, () => Account.create({ number: 1 })).catch(() =>
          Promise.reject(new Error('masked')),
        );
        return attempt;
      },
      { retries: 0, readConcern: 'snapshot' },
    );
    expect([attempts, await numbers()]).toEqual([2, [1]]);
    expect((await failure(accountsIn(database).insertOne({ number: 1 }))).code).toBe(11000);
  });

  it('of a model that connect was not given does too', async () => {
    @Entity('coupons')
    class Coupon extends Model {
      @Field(String, { unique: true }) code!: string;
    }
    const work = DB.transaction(async () => {
      await Account.create({ number: 1 });
      await Promise.all([Coupon.create({ code: 'a' }), Coupon.create({ code: 'a' })]);
    });
    expect([(await failure(work)).code, await numbers()]).toEqual(['DUPLICATE_KEY', []]);
  });

  it('is refused in the manual form, with the fix', async () => {
    await DB.beginTransaction();
    await Account.create({ number: 1 });
    const error = await failure(DB.within({ database: newTenant() }, () => Account.count()));
    await DB.commit();
    expect([error.code, error.message, await numbers()]).toEqual([
      'NOT_ALLOWED_IN_TRANSACTION',
      expect.stringContaining('before beginTransaction()'),
      [1],
    ]);
  });
});

describe('concerns', () => {
  it.each(['local', 'available', 'majority', 'linearizable', 'snapshot'] as const)(
    'read at %s outside a transaction',
    async (level) => {
      await Account.create({ number: 1 }, { writeConcern: { w: 'majority' } });
      await DB.within({ readConcern: level }, () => account(1));
      expect(last().readConcern).toEqual({ level });
    },
  );

  it("rank a call's over a repository's over the ambient ones", async () => {
    const repository = Account.within({ writeConcern: { w: 1 } });
    await DB.within({ writeConcern: { w: 'majority' }, readPreference: 'secondaryPreferred' }, async () => {
      await Account.create({ number: 1 });
      await repository.create({ number: 2 });
      await repository.create({ number: 3 }, { writeConcern: { w: 1, journal: true } });
      await repository.count();
    });
    expect(commands.map(({ command }) => command.writeConcern ?? command.$readPreference)).toEqual([
      { w: 'majority' },
      { w: 1 },
      { w: 1, j: true },
      { mode: 'secondaryPreferred' },
    ]);
  });

  it("from within or a collection yield to a transaction's", async () => {
    const concerns = { readConcern: 'linearizable', readPreference: 'secondary', writeConcern: { w: 0 } } as const;
    await DB.within(concerns, () =>
      DB.transaction(async () => {
        await Account.within(concerns).create({ number: 1 });
        expect(await DB.collection('accounts', concerns).countDocuments()).toBe(1);
      }),
    );
    expect(await numbers()).toEqual([1]);
  });
});

describe('two connections', () => {
  @Entity('events')
  class Event extends Model {}

  it('on one client share a transaction', async () => {
    await using other = await connect(DB.client, { database: newTenant(), models: [Event] });
    await DB.transaction(async () => {
      await Promise.all([Account.create({ number: 1 }), other.transaction(() => Event.create({}))]);
      expect(await Event.count()).toBe(1);
      await other.rollback();
    });
    expect([await numbers(), await Event.count()]).toEqual([[], 0]);
  });

  it('on two clients do not: a write is refused, and a read is apart', async () => {
    await using other = await connect(serverUri(), { database: newTenant(), models: [Event] });
    await DB.transaction(async () => {
      await Account.create({ number: 1 });
      const refused = [
        Event.create({}),
        other.collection('events').deleteMany({}),
        other.transaction(() => 1),
        other.native(() => 1),
      ];
      expect(await Promise.all(refused.map(async (work) => (await failure(work)).code))).toEqual(
        Array(4).fill('FOREIGN_CONNECTION'),
      );
      expect([await Event.count(), other.currentTransaction]).toEqual([0, undefined]);
      await other.transaction(() => Event.create({}), { propagation: 'requires_new' });
    });
    expect([await numbers(), await Event.count()]).toEqual([[1], 1]);
  });

  it('are switched by within for DB and the models, but not for a third Database', async () => {
    const [second, third] = [newTenant(), newTenant()];
    await using other = await connect(serverUri(), { database: second, models: [Account] });
    await using bystander = await connect(serverUri(), { database: third });
    await DB.within({ connection: other }, async () => {
      await DB.transaction(() => Account.create({ number: 2 }));
      await bystander.repository(Account).create({ number: 3 });
    });
    await Account.within({ connection: other }).create({ number: 4 });
    await Account.create({ number: 1 });
    expect(await Promise.all([name, second, third].map((database) => accountsIn(database).distinct('number')))).toEqual(
      [[1], [2, 4], [3]],
    );
  });
});
