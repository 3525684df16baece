import { trusted } from 'tacit-odm';
import { describe, expect, it } from 'vitest';
import { failure, useDatabase } from '../support/harness.js';
import { hex, Sample } from './samples.js';

const db = useDatabase({ models: [Sample], writeConcern: { w: 1 } });

describe('filters', () => {
  const uses = Object.entries<(filter: any) => Promise<unknown>>({
    find: (filter) => Sample.find(filter),
    findOne: (filter) => Sample.findOne(filter),
    count: (filter) => Sample.count(filter),
    exists: (filter) => Sample.exists(filter),
    distinct: (filter) => Sample.distinct('n', filter),
    where: (filter) => Sample.where(filter).delete(),
    stream: (filter) => Sample.where(filter).stream().next(),
    updateOne: (filter) => Sample.updateOne(filter, { n: 1 }),
    updateMany: (filter) => Sample.updateMany(filter, { n: 1 }),
    replaceOne: (filter) => Sample.replaceOne(filter, {}),
    deleteOne: (filter) => Sample.deleteOne(filter),
    deleteMany: (filter) => Sample.deleteMany(filter),
    findOneAndUpdate: (filter) => Sample.findOneAndUpdate(filter, { n: 1 }),
    findOneAndReplace: (filter) => Sample.findOneAndReplace(filter, {}),
    findOneAndDelete: (filter) => Sample.findOneAndDelete(filter),
    findOrCreate: (filter) => Sample.findOrCreate(filter),
    bulkWrite: (filter) => Sample.bulkWrite([{ deleteMany: { filter } }]),
  });

  it.each(uses)('%s refuses a filter that would widen, and sends nothing', async (_, use) => {
    const parsed = ['{"n":{"$ne":null}}', '{"$or":[{}]}', '{"__proto__":{"n":1}}', '{"constructor":1}'];
    const filters = [undefined, null, [], hex, { n: undefined }, { typo: 1 }, { n: '12abc' }];
    for (const filter of [...filters, ...parsed.map((json) => JSON.parse(json))]) {
      expect((await failure(use(filter))).code).toBe('INVALID_FILTER');
    }
    expect(db.sent()).toEqual([]);
  });

  it('findById refuses what is not one id', async () => {
    for (const id of [undefined, null, '', 'nope', { $ne: null }, [hex], trusted({ $ne: null })]) {
      expect((await failure(Sample.findById(id as any))).code).toBe('INVALID_FILTER');
    }
  });

  it('cast a list of hex ids', async () => {
    const ids = (await Sample.insertMany([{ n: 1 }, { n: 2 }, { n: 3 }])).map(({ _id }) => _id.toHexString());
    const wanted = [ids[0]!, ids[2]!.toUpperCase()];
    expect(await Sample.where('_id', 'in', wanted).all()).toMatchObject([{ n: 1 }, { n: 3 }]);
    expect(await Sample.find({ _id: trusted({ $in: wanted }) })).toMatchObject([{ n: 1 }, { n: 3 }]);
    expect(await Sample.findById(ids[1]!)).toMatchObject({ n: 2 });
  });
});

it.each(['asc', 'desc'] as const)('pages in %s order give each of equal values exactly once', async (direction) => {
  const all = await Sample.insertMany([1, 1, 1, 1, 2, 2, 2, undefined, undefined, undefined].map((n) => ({ n })));
  const query = Sample.query().orderBy('n', direction);
  let page = await query.page({ size: 3 });
  const tampered = `x${page.next!.slice(1, -2)}`;
  const seen = page.items;
  while (page.next !== null) seen.push(...(page = await query.page({ size: 3, after: page.next })).items);
  expect(seen.map(({ _id }) => String(_id)).sort()).toEqual(all.map(({ _id }) => String(_id)).sort());
  expect((await failure(query.page({ size: 3, after: tampered }))).code).toBe('INVALID_CURSOR');
});
