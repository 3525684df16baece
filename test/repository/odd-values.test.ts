import { Long, ObjectId } from 'mongodb';
import {
  BelongsTo,
  DB,
  DeletedAt,
  Embedded,
  Entity,
  Field,
  increment,
  mapOf,
  Model,
  type Ref,
  Version,
} from 'tacit-odm';
import { describe, expect, it } from 'vitest';
import { failure, useDatabase } from '../support/harness.js';

@Embedded()
class Box {
  @Field(Number) size = 1;
}

@Entity('items')
class Item extends Model {
  @Field(String, { unique: true }) key!: string;
  @Field(Number) n = 0;
  @Field(Number, { optional: true, name: 'c' }) count?: number;
  @Field([String], { optional: true }) tags?: string[];
  @Field(() => Box, { optional: true, name: 'b' }) box?: Box;
  @Field(() => Box, { optional: true, hidden: true }) safe?: Box;
  @Field(mapOf(Number), { optional: true }) votes?: Map<string, number>;
  @Field(Object, { optional: true }) extra?: object;
  @Version() version = 0;
  @DeletedAt() deletedAt?: Date | null;
}

@Entity('shelves')
class Shelf extends Model {}

@Entity('labels')
class Label extends Model {
  @Field(ObjectId, { nullable: true }) shelfId: ObjectId | null = null;
  @BelongsTo(() => Shelf, 'shelfId', { onDelete: 'nullify' }) shelf?: Ref<Shelf>;
  @Version() version!: number;
}

const db = useDatabase({ models: [Item, Shelf, Label], strictUpdates: true });
const seed = (...documents: object[]) => db.raw.collection('items').insertMany(documents);
const places: [string, (work: () => Promise<unknown>) => Promise<unknown>][] = [
  ['outside a transaction', (work) => work()],
  ['in a transaction', (work) => DB.transaction(work)],
];

describe.each(places)('%s', (_, within) => {
  const add = { $inc: { n: 1 } };
  const filter = { key: 'a' };
  const updates: [string, () => Promise<unknown>][] = [
    ['updateOne by a key', () => Item.updateOne(filter, add)],
    ['updateOne', () => Item.updateOne({}, add)],
    ['an upsert', () => Item.updateOne(filter, add, { upsert: true })],
    ['updateMany', () => Item.updateMany({}, add)],
    ['findOneAndUpdate', () => Item.findOneAndUpdate({}, add, { sort: { key: 1 } })],
    ['a bulk', () => Item.bulkWrite([{ updateOne: { filter, update: add } }])],
    ['a bulk upsert', () => Item.bulkWrite([{ updateOne: { filter, update: add, upsert: true } }])],
  ];

  it.each(updates)('a null version fails with its name, until a save has stored a version: %s', async (_, update) => {
    await seed({ key: 'a', n: 0, version: null });
    expect(await failure(within(update))).toMatchObject({ code: 14, message: expect.stringContaining('Item.version') });
    expect(await db.stored('items')).toMatchObject([{ n: 0, version: null }]);
    await Object.assign(await Item.query().firstOrFail(), { n: 5 }).save();
    await within(update);
    expect(await db.stored('items')).toMatchObject([{ n: 6, version: 2 }]);
  });

  it('increment takes a null version for a missing one', async () => {
    await seed({ key: 'a', n: 0, version: null });
    await within(async () => increment(await Item.query().firstOrFail(), 'n'));
    expect(await db.stored('items')).toMatchObject([{ n: 1, version: 1 }]);
  });

  it.each<any>([{ $inc: { n: 2 } }, { $mul: { n: 2 } }])('a bulk upsert cannot pass 2^53 by %j', async (update) => {
    await seed({ key: 'a', n: Long.fromNumber(Number.MAX_SAFE_INTEGER) });
    for (const ordered of [true, false]) {
      const write = () => Item.bulkWrite([{ updateOne: { filter, update, upsert: true } }], { ordered });
      expect(await failure(within(write))).toMatchObject({ code: 'VALIDATION_FAILED', issues: [{ path: '0.n' }] });
    }
    expect((await Item.query().firstOrFail()).n).toBe(Number.MAX_SAFE_INTEGER);
  });

  describe.each<[string, (replacement: any) => Promise<unknown>]>([
    ['replaceOne', (replacement) => Item.replaceOne(filter, replacement)],
    ['replaceOne without a key', (replacement) => Item.replaceOne({}, replacement)],
    ['an upsert', (replacement) => Item.replaceOne(filter, replacement, { upsert: true })],
    ['findOneAndReplace', (replacement) => Item.findOneAndReplace(filter, replacement)],
    ['a bulk', (replacement) => Item.bulkWrite([{ replaceOne: { filter, replacement } }])],
    ['a bulk upsert', (replacement) => Item.bulkWrite([{ replaceOne: { filter, replacement, upsert: true } }])],
  ])('under strictUpdates, %s', (_, replace) => {
    it.each([{ version: 1 }, {}])('is guarded by the version that the replacement carries, from %j', async (start) => {
      await seed({ key: 'a', ...start });
      const old = await Item.query().firstOrFail();
      await Item.updateOne(filter, { n: 99 });
      for (const stale of [old, { key: 'a', version: 7 }])
        expect((await failure(within(() => replace(stale)))).code).toBe('STALE_DOCUMENT');
      expect(await db.stored('items')).toMatchObject([{ n: 99 }]);

      const fresh = Object.assign(await Item.query().firstOrFail(), { n: 5 });
      await within(() => replace(fresh));
      expect(await db.stored('items')).toMatchObject([{ n: 5, version: fresh.version + 1 }]);
      for (const versionless of [{ key: 'a' }, Item.fromJSON({ key: 'a' })]) await within(() => replace(versionless));
      expect(await db.stored('items')).toMatchObject([{ n: 0, version: fresh.version + 3 }]);
    });
  });
});

it('ordinary $inc upserts of a bulk share one write', async () => {
  const add = (key: string) => ({ updateOne: { filter: { key }, update: { $inc: { n: 1 } }, upsert: true } });
  await Item.create({ key: 'a' });
  db.sent();
  await Item.bulkWrite(['a', 'b', 'a'].map(add));
  expect(db.sent()).toEqual(['find', 'update']);
  expect(await Item.query().orderBy('key').all()).toMatchObject([{ n: 2 }, { n: 1 }]);
});

it('a foreign key moves a null version as it moves a missing one', async () => {
  const shelf = await Shelf.create({});
  await db.raw.collection('labels').insertMany([null, 4].map((version) => ({ shelfId: shelf._id, version })));
  await shelf.delete();
  expect(await db.stored('labels')).toMatchObject([1, 5].map((version) => ({ shelfId: null, version })));
});

it('removing a null version makes no instance stale', async () => {
  await seed({ key: 'a', c: null, version: null });
  const item = await Item.query().firstOrFail();
  await failure(Item.updateMany({}, { $inc: { count: 1 } }));
  await Object.assign(item, { n: 3 }).save();
  expect(await db.stored('items')).toMatchObject([{ n: 3, version: 1 }]);
});

it.each<[any, number, string]>([
  [{ $inc: { n: 1, count: 1 } }, 14, 'a number at Item.count,'],
  [{ $bit: { count: { or: 1 } } }, 2, 'an integer at Item.count,'],
  [{ $push: { tags: 'x' } }, 2, 'an array at Item.tags,'],
  [{ $addToSet: { tags: 'x' } }, 2, 'an array at Item.tags,'],
  [{ $pull: { tags: 'x' } }, 2, 'an array at Item.tags,'],
  [{ $pop: { tags: 1 } }, 14, 'an array at Item.tags,'],
  [{ 'box.size': 2 }, 28, 'at Item.box,'],
  [{ 'safe.size': 2 }, 28, 'at Item.safe,'],
])("%j on a value of another type keeps the server's code, and names the path", async (update, code, text) => {
  await seed({ key: 'a', c: null, tags: null, b: null, safe: 'SECRET' });
  for (const write of [
    () => Item.updateOne({}, update),
    () => Item.bulkWrite([{ updateOne: { filter: {}, update } }]),
  ]) {
    const error = await failure(write);
    expect(error).toMatchObject({
      code,
      name: expect.stringMatching(/^Mongo/),
      message: expect.stringContaining(text),
    });
    expect(error.message).toContain('Set or unset');
    expect(error.message + error.stack + JSON.stringify(error)).not.toContain('SECRET');
  }
});

describe('half of a surrogate pair', () => {
  const half = '😀'.slice(0, 1);

  it('is refused in a key, where a whole pair is not', async () => {
    for (const values of [{ votes: new Map([[half, 1]]) }, { extra: { in: { [half]: 1 } } }])
      expect((await failure(Item.create({ key: 'a', ...values }))).code).toBe('VALIDATION_FAILED');
    await Item.create({ key: 'a', votes: new Map([['😀', 1]]) });
    expect((await failure(Item.updateOne({}, { [`votes.${half}`]: 1 }))).code).toBe('INVALID_UPDATE');
    await Item.updateOne({}, { $inc: { 'votes.😀': 1 } });
    expect((await db.stored('items'))[0]?.votes).toEqual({ '😀': 2 });
  });

  it('is stored as U+FFFD in a value, which makes no later save stale', async () => {
    const item = await Item.create({ key: 'a', tags: ['x', half] });
    item.tags?.shift();
    await item.save();
    expect(await db.stored('items')).toMatchObject([{ tags: ['\ufffd'] }]);
  });
});
