import { ObjectId } from 'mongodb';
import { DB, Entity, Field, Id, Model } from 'tacit-odm';
import { describe, expect, it } from 'vitest';
import { Account, built, Stock, useBank } from '../support/bank.js';
import { failure } from '../support/harness.js';

@Entity('codes')
class Code extends Model<string> {
  @Id(String) override _id!: string;
  @Field(Number) uses = 0;
}

@Entity('parcels', { shardKey: ['region'] })
class Parcel extends Model {
  @Field(String) region = 'north';
  @Field(Number) weight = 1;
}

const { numbers, balances, sent, stored, raw, commands } = useBank({ models: [Code, Parcel] });
const range = (length: number) => [...Array(length).keys()];
const seed = async (count: number) => {
  const created = await Account.insertMany(range(count).map((number) => ({ number })));
  sent();
  return created.map(({ _id }) => _id);
};

describe('calls that wait together in a transaction', () => {
  it('go out as one command for each run of a kind and collection', async () => {
    const ids = await seed(150);
    await DB.transaction(async () => {
      const found = await Promise.all([...ids, new ObjectId()].map((id) => Account.findById(id)));
      expect(found.map((one) => one?.number)).toEqual([...range(150), undefined]);
      await Promise.all([
        ...found.slice(0, 100).map((one) => Object.assign(one!, { balance: one!.number }).save()),
        ...found.slice(100, 150).map((one) => one!.delete()),
        ...range(3).map((n) => Account.create({ number: 200 + n })),
        ...range(3).map(() => Stock.create({})),
        Account.create({ number: 300 }),
      ]);
    });
    expect(sent()).toEqual(['find', 'update', 'delete', 'insert', 'insert', 'insert', 'commitTransaction']);
    expect(await balances()).toEqual([...range(100), 100, 100, 100, 100]);
  });

  it('include those of saveAll, and chains that move in step', async () => {
    const ids = await seed(20);
    await DB.transaction(async () => {
      await Promise.all(ids.map(async (id) => Object.assign((await Account.findById(id))!, { balance: 1 }).save()));
      const all = await Account.find();
      await Account.saveAll([
        ...all.map((one) => Object.assign(one, { balance: 2 })),
        built({ number: 20 }),
        built({ number: 21 }),
      ]);
    });
    expect(sent()).toEqual(['find', 'update', 'find', 'update', 'insert', 'commitTransaction']);
  });

  it('leave out a save that changes the shard key, as mongos demands', async () => {
    await Parcel.insertMany([{}, {}, {}, {}]);
    await DB.transaction(async () => {
      const parcels = await Parcel.find();
      parcels.forEach((parcel, at) => Object.assign(parcel, at < 2 ? { region: 'south' } : { weight: 2 }));
      await Parcel.saveAll(parcels);
    });
    expect(commands.flatMap(({ command }) => command.updates?.length ?? [])).toEqual([1, 1, 2]);
  });

  it('never put two calls on one document in one command', async () => {
    const [id] = await seed(1);
    await DB.transaction(async () => {
      const [first, second] = await Promise.all([Account.findById(id!), Account.findById(id!)]);
      expect(first).not.toBe(second);
      await Promise.all([Object.assign(first!, { balance: 1 }).save(), Object.assign(second!, { balance: 2 }).save()]);
    });
    expect([sent(), await balances()]).toEqual([['find', 'find', 'update', 'update', 'commitTransaction'], [2]]);
  });

  it('leave out the saves of outer instances, and calls with options', async () => {
    await seed(2);
    const outer = await Account.find();
    sent();
    await DB.transaction(() =>
      Promise.all([
        ...outer.map((one) => Object.assign(one, { balance: 1 }).save()),
        Stock.create({}, { comment: 'a' }),
        Stock.create({}, { comment: 'b' }),
      ]),
    );
    expect(sent()).toEqual(['update', 'update', 'insert', 'insert', 'commitTransaction']);
  });

  it('get the results that they would have got one by one when one is refused', async () => {
    await seed(1);
    let results: any[] = [];
    const work = DB.transaction(async () => {
      results = await Promise.allSettled([5, 0, 6].map((number) => Account.create({ number })));
    });
    expect((await failure(work)).cause).toMatchObject({ code: 'DUPLICATE_KEY', fields: ['number'] });
    expect(results.map(({ value, reason }) => value?.number ?? reason.code)).toEqual([
      5,
      'DUPLICATE_KEY',
      'TRANSACTION_DOOMED',
    ]);
    expect(await numbers()).toEqual([0]);
  });

  it('fail whole, and doom the transaction, if fewer documents match than were sent', async () => {
    await Stock.insertMany([{}, {}]);
    let codes: unknown[] = [];
    const work = DB.transaction(async () => {
      const all = await Stock.find();
      await Stock.updateOne({ _id: all[1]!._id }, { note: 'meanwhile' });
      codes = await Promise.all(all.map(async (one) => (await failure(Object.assign(one, { count: 0 }).save())).code));
    });
    expect([(await failure(work)).code, codes]).toEqual(['TRANSACTION_DOOMED', ['STALE_DOCUMENT', 'STALE_DOCUMENT']]);
    expect(await stored('stock')).toMatchObject([{ count: 10 }, { count: 10 }]);
  });

  it("find what they would one by one under a collection's collation", async () => {
    await raw.createCollection('loose_codes', { collation: { locale: 'en', strength: 2 } });
    const codes = Code.within({ collection: 'loose_codes' });
    await codes.insertMany([{ _id: 'a' }, { _id: 'b' }]);
    for (const ids of [
      ['A', 'b', 'c'],
      ['A', 'a', 'c'],
    ]) {
      const found = await DB.transaction(() => Promise.all(ids.map((id) => codes.findById(id))));
      expect(found.map((one) => one?._id)).toEqual([ids[0]!.toLowerCase(), ids[1], undefined]);
    }
  });
});
