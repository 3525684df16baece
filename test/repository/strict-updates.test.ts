import { DB, Embedded, Entity, Field, mapOf, Model, trusted } from 'tacit-odm';
import { beforeEach, describe, expect, it } from 'vitest';
import { failure, useDatabase } from '../support/harness.js';

@Embedded()
class Span {
  @Field(Number, { name: 'f' }) from = 1;
  @Field(Number, { validate: (to) => to !== 13 }) to = 5;
}

@Entity('rings', { capped: { size: 4096 } })
class Ring extends Model {
  @Field(Number, { validate: Number.isInteger }) turns = 0;
}

@Entity('feeds')
class Feed extends Model {
  @Field([String]) tags: string[] = ['a', 'b'];
  @Field([Object]) log: unknown[] = [{ level: 1 }, { level: 2 }];
  @Field(Number, { validate: (seats) => seats % 2 === 0 }) seats = 2;
  @Field(() => Span, { name: 's', validate: (span: Span) => span.from < span.to }) span = new Span();
  @Field([() => Span]) spans = [new Span(), new Span()];
  @Field([Number], { validate: async (list: number[]) => (await Feed.exists()) && !list.includes(0), optional: true })
  shares?: number[];
}

const db = useDatabase({ models: [Feed], strictUpdates: true });

it.each<any>([
  { $push: { tags: { $each: [], $slice: 0 } } },
  { $push: { log: { $each: [1, 2] } } },
  { $addToSet: { tags: { $each: ['c'] } } },
  { $pull: { log: { level: 1 } } },
])('strictUpdates refuses %j, on every path', async (update) => {
  for (const write of [
    () => Feed.updateOne({}, update),
    () => Feed.query().update(update),
    () => Feed.findOneAndUpdate({}, update),
    () => Feed.bulkWrite([{ updateMany: { filter: {}, update } }]),
  ]) {
    expect(await failure(write)).toMatchObject({
      code: 'INVALID_UPDATE',
      message: expect.stringContaining('trusted('),
    });
  }
  expect(db.sent()).toEqual([]);
});

it('strictUpdates takes marked syntax, and plain values', async () => {
  await Feed.create({});
  await Feed.updateOne({}, { $push: { tags: trusted({ $each: ['c'], $slice: -2 }), log: { $slice: 0 } } });
  await Feed.updateOne(
    {},
    { $addToSet: { tags: trusted({ $each: ['c', 'd'] }) }, $pull: { log: trusted({ level: 1 }) } },
  );
  await Feed.updateOne({}, trusted({ $push: { tags: { $each: ['e'] } }, $inc: { seats: 2 } }));
  expect(await db.stored('feeds')).toMatchObject([
    { tags: ['b', 'c', 'd', 'e'], log: [{ level: 2 }, { $slice: 0 }], seats: 4 },
  ]);
});

describe('under strictUpdates, a rule that only the program can run', () => {
  const writes = (update: any) => [
    () => Feed.updateOne({}, update),
    () => Feed.query().update(update),
    () => Feed.findOneAndUpdate({}, update),
    () => Feed.bulkWrite([{ updateOne: { filter: {}, update: { tags: [] } } }, { updateMany: { filter: {}, update } }]),
  ];

  it.each<[string, object, object]>([
    ['seats', { $inc: { seats: 2 } }, { $inc: { seats: 1 } }],
    ['span', { 'span.from': 4 }, { 'span.from': 5 }],
    ['spans.0.to', { $mul: { 'spans.$[].to': 1 } }, { $inc: { 'spans.$[].to': 8 } }],
    ['shares', { $push: { shares: 1 } }, { $push: { shares: 0 } }],
  ])('sees the new value of %s, on every path', async (path, good, bad) => {
    await Feed.insertMany([{}, {}]);
    const before = await db.stored('feeds');
    for (const write of writes(bad)) expect((await failure(write)).issues[0].path).toBe(path);
    expect(await db.stored('feeds')).toEqual(before);
    for (const write of writes(good)) await write();
  });

  it('counts racing and retried updates once each', async () => {
    await Feed.create({});
    await db.fail('commitTransaction', 251);
    await Promise.all([1, 2, 3].map(() => Feed.updateOne({}, { $inc: { seats: 2 } })));
    expect(await db.stored('feeds')).toMatchObject([{ seats: 8 }]);
  });

  it('sees what an upsert inserts', async () => {
    const upsert = (seats: number) => Feed.updateOne({}, { $inc: { seats } }, { upsert: true });
    expect((await failure(upsert(1))).code).toBe('VALIDATION_FAILED');
    expect(await upsert(4)).toMatchObject({ upsertedCount: 1 });
    expect(await db.stored('feeds')).toMatchObject([{ seats: 4 }]);
  });

  it('sees the match of a sort, and of a collation in a bulk', async () => {
    await Feed.insertMany([{ tags: ['x'] }, { tags: ['y'], span: { from: 1, to: 2 } }]);
    const update = { 'span.from': 3 };
    const collation = { locale: 'en', strength: 2 };
    for (const write of [
      () => Feed.findOneAndUpdate({}, update, { sort: { 'span.to': 1 } }),
      () => Feed.bulkWrite([{ updateOne: { filter: { tags: 'Y' }, update, collation } }]),
    ])
      expect((await failure(write)).code).toBe('VALIDATION_FAILED');
  });

  it('dooms the transaction in which it fails', async () => {
    await Feed.create({});
    await failure(DB.transaction(() => failure(Feed.updateOne({}, { $inc: { seats: 1 } }))));
    expect(await db.stored('feeds')).toMatchObject([{ seats: 2 }]);
  });

  it('fails only the nested scope that it is in', async () => {
    await Feed.create({});
    const add = (seats: number) => Feed.updateOne({}, { $inc: { seats } });
    await DB.transaction(async () => {
      await add(2);
      expect((await failure(DB.transaction(() => add(1), { propagation: 'nested' }))).code).toBe('VALIDATION_FAILED');
      await add(4);
    });
    expect(await db.stored('feeds')).toMatchObject([{ seats: 8 }]);
  });

  it('refuses the update where there can be no transaction', async () => {
    const error = await failure(Ring.updateOne({}, { $inc: { turns: 1 } }));
    expect(error).toMatchObject({ code: 'INVALID_UPDATE', message: expect.stringContaining('trusted(') });
  });
});

it('strictUpdates refuses an update with too many matches to validate, and the transaction goes on', async () => {
  await db.raw.collection('feeds').insertMany(Array.from({ length: 10_001 }, () => ({ seats: 2 })));
  const update = { $inc: { seats: 2 } };
  const refused = { code: 'INVALID_UPDATE', message: expect.stringContaining('Narrow the filter') };
  expect(await failure(Feed.bulkWrite([{ updateMany: { filter: {}, update } }]))).toMatchObject(refused);
  await DB.transaction(async () => {
    expect(await failure(Feed.updateMany({}, update))).toMatchObject(refused);
    await Feed.updateOne({}, update);
  });
  expect(await Feed.count({ seats: 4 })).toBe(1);
});

describe('on a document that lacks a field', () => {
  @Embedded()
  class Quota {
    @Field(Number) used = 0;
    @Field(Number) limit = 3;
  }

  @Entity('plans')
  class Plan extends Model {
    @Field(Number, { name: 'c' }) credits = 10;
    @Field(Number) visits = 0;
    @Field([String]) roles = ['user'];
    @Field([String]) notes: string[] = [];
    @Field(mapOf(Number)) prices = new Map([['basic', 1]]);
    @Field(() => Quota) quota = new Quota();
    @Field(() => Quota) large = Object.assign(new Quota(), { limit: 99 });
    @Field([() => Quota]) quotas: Quota[] = [];
  }

  const stored = { quotas: [{ used: 1 }] };
  beforeEach(async () => {
    await db.raw.collection('plans').deleteMany({});
    await db.raw.collection('plans').insertOne({ ...stored });
  });

  it.each<[any, string]>([
    [{ $inc: { credits: 1 } }, 'credits'],
    [{ $max: { credits: 4 } }, 'credits'],
    [{ $push: { roles: 'admin' } }, 'roles'],
    [{ $pull: { roles: 'user' } }, 'roles'],
    [{ 'prices.pro': 5 }, 'prices'],
    [{ $mul: { 'quota.limit': 2 } }, 'quota'],
    [{ 'large.used': 1 }, 'large'],
    [{ $inc: { 'quotas.$[].limit': 1 } }, 'quotas.$[].limit'],
  ])('strictUpdates refuses %j, which would drop the default', async (update, path) => {
    const refused = { issues: [{ path, message: expect.stringContaining('its default') }] };
    expect(await failure(Plan.updateOne({}, update))).toMatchObject(refused);
    await DB.transaction(async () => expect(await failure(Plan.updateMany({}, update))).toMatchObject(refused));
    expect(await db.raw.collection('plans').findOne({}, { projection: { _id: 0 } })).toEqual(stored);
  });

  it('strictUpdates takes an update whose result is the same from the default, and any once that is stored', async () => {
    await Plan.updateOne({}, { $inc: { visits: 1, 'quota.used': 1 }, $max: { credits: 11 }, $push: { notes: 'n' } });
    await Plan.where('roles', null).update({ roles: ['user'] });
    await Plan.updateOne({}, { $inc: { credits: 1 }, $push: { roles: 'admin' } });
    expect(await Plan.findOne()).toMatchObject({
      credits: 12,
      visits: 1,
      roles: ['user', 'admin'],
      quota: { used: 1, limit: 3 },
    });
  });
});
