import { Decimal128 } from 'mongodb';
import {
  CreatedAt,
  DB,
  DeletedAt,
  Embedded,
  Entity,
  Field,
  increment,
  isModified,
  mapOf,
  Model,
  trusted,
  UpdatedAt,
  Variant,
  Version,
} from 'tacit-odm';
import { describe, expect, it } from 'vitest';
import { failure, useDatabase } from '../support/harness.js';

@Embedded()
class Stats {
  @Field(Number, { name: 'v' }) views = 5;
  @Field(String) source = 'web';
}

@Entity('items')
class Item extends Model {
  @Field(Number, { name: 's', min: 0, max: 20 }) stock = 10;
  @Field(String) name = 'pen';
  @Field(Number, { optional: true }) likes?: number;
  @Field(Number, { enum: [1, 2] }) size = 1;
  @Field(BigInt) cents = 2n ** 53n;
  @Field(Decimal128) price = Decimal128.fromString('0.10');
  @Field(() => Stats) stats = new Stats();
  @Field(() => Stats, { optional: true }) oldStats?: Stats;
  @Field(mapOf(Number), { optional: true }) bySize?: Map<string, number>;
  @Field([Number]) scores = [1];
  @Version() version!: number;
  @CreatedAt() createdAt!: Date;
  @UpdatedAt() updatedAt!: Date;
  @DeletedAt() deletedAt?: Date | null;
}

const db = useDatabase({ models: [Item] });
const first = () => Item.query().firstOrFail();
const bare = () => db.raw.collection('items').insertOne({}).then(first);

describe('increment', () => {
  it('adds 1 if it is given no amount, and refuses an undefined one', async () => {
    const item = await increment(await Item.create({}), 'stock');
    expect((await failure(increment(item, 'stock', undefined))).code).toBe('VALIDATION_FAILED');
    expect(await db.stored('items')).toMatchObject([{ s: 11 }]);
  });

  it('adds only to an embedded variant that has the field', async () => {
    @Embedded()
    class Event {}
    @Variant('click')
    class Click extends Event {
      @Field(Number) count = 2;
    }
    @Entity('items')
    class Tracker extends Model {
      @Field(() => Event) last!: Click;
    }
    await db.raw.collection('items').insertOne({ last: { __t: 'click' } });
    const tracker = await increment(await Tracker.query().firstOrFail(), 'last.count', 1);
    expect(tracker.last.count).toBe(3);
    await db.raw.collection('items').updateOne({}, { $set: { last: {} } });
    expect((await failure(increment(tracker, 'last.count', 1))).issues).toMatchObject([{ path: 'last.count' }]);
    expect((await db.stored('items'))[0]!.last).toEqual({});
  });

  it('adds to what is stored with one command, shows the result, and leaves other edits unsaved', async () => {
    const item = await Item.create({});
    item.name = 'ink';
    db.sent();
    expect(await increment(item, 'stock', -3)).toBe(item);
    expect(db.sent()).toEqual(['findAndModify']);
    expect([item.stock, item.version, isModified(item, 'stock')]).toEqual([7, 2, false]);
    expect(await db.stored('items')).toMatchObject([{ s: 7, name: 'pen', version: 2, updatedAt: item.updatedAt }]);
    await item.save();
    expect(await db.stored('items')).toMatchObject([{ s: 7, name: 'ink', version: 3 }]);
  });

  it('starts from the value that the model shows, at any depth and of any numeric type', async () => {
    const item = await bare();
    const { stats } = item;
    for (const path of ['stock', 'likes', 'stats.views', 'bySize.large', 'cents'] as const)
      await increment(item, path, 1);
    await increment(item, 'price', Decimal128.fromString('0.20'));
    const shown = { stock: 11, likes: 1, stats: { views: 6, source: 'web' }, cents: 2n ** 53n + 1n };
    for (const each of [item, await first()]) {
      expect(each).toMatchObject({ ...shown, bySize: new Map([['large', 1]]), price: Decimal128.fromString('0.30') });
    }
    expect(item.stats).toBe(stats);
    expect(isModified(item)).toBe(false);
  });

  it.each([
    ['a stored value', () => Item.create({}), false],
    ['a default', bare, false],
    ['a default, in transactions', bare, true],
  ])('keeps 30 racing calls within the bounds, from %s', async (_, make, inTransactions) => {
    await make();
    const take = async () => increment(await first(), 'stock', -1);
    const results = await Promise.allSettled(
      Array.from({ length: 30 }, () => (inTransactions ? DB.transaction(take) : take())),
    );
    const issues = results.flatMap((result) => (result.status === 'rejected' ? [result.reason.issues] : []));
    expect(issues).toEqual(Array(20).fill([{ path: 'stock', message: 'must be at least 0' }]));
    expect((await first()).stock).toBe(0);
  });

  it('takes further bounds, and writes nothing when one is broken', async () => {
    const item = await bare();
    expect((await failure(increment(item, 'stock', 3, { max: 12 }))).message).toContain('must be at most 12');
    expect((await failure(increment(item, 'stock', 11))).message).toContain('must be at most 20');
    expect(await db.stored('items')).toEqual([{ _id: item._id }]);
  });

  it('moves a number that is out of bounds towards them, and no further away', async () => {
    await db.raw.collection('items').insertOne({ s: -5 });
    const item = await first();
    expect((await failure(increment(item, 'stock', -1))).message).toContain('must be at least 0');
    expect((await failure(increment(item, 'stock', 30))).message).toContain('must be at most 20');
    await increment(item, 'stock', 2);
    await increment(item, 'stats.views', -1, { max: 2 });
    expect((await failure(increment(item, 'likes', 1, { min: 2 }))).message).toContain('must be at least 2');
    expect(await first()).toMatchObject({ stock: -3, stats: { views: 4 }, likes: undefined });
  });

  it('adds no key to a map that is full, under a race too', async () => {
    @Entity('items')
    class Poll extends Model {
      @Field(mapOf(Number), { maxLength: 2 }) votes = new Map([['a', 1]]);
    }
    await db.raw.collection('items').insertOne({});
    const vote = async (key: string) => increment(await Poll.query().firstOrFail(), `votes.${key}`);
    const results = await Promise.allSettled(['a', 'b', 'c', 'd'].map(vote));
    const messages = results.flatMap((result) => (result.status === 'rejected' ? [result.reason.message] : []));
    expect(messages).toEqual(Array(2).fill(expect.stringContaining('a length of at most 2')));
    expect(Object.values((await db.stored('items'))[0]!.votes)).toEqual([2, 1]);
  });

  it('names a stored value that is no number, and leaves a transaction usable', async () => {
    const item = await Item.create({});
    await db.raw.collection('items').updateOne({}, { $set: { s: '7' } });
    await DB.transaction(async () => {
      expect(await failure(increment(item, 'stock'))).toMatchObject({ code: 'INVALID_STORED_VALUE', path: 's' });
      await Item.updateOne({}, { stock: 7 });
    });
    expect((await first()).stock).toBe(7);
  });

  it('adds once when the write concern asks for no reply', async () => {
    const item = await Item.create({});
    db.sent();
    await increment(item, 'stock', 1, { writeConcern: { w: 0 } });
    expect(db.sent()).toEqual(['findAndModify']);
    await expect.poll(async () => (await first()).stock).toBe(11);
  });

  it('does not let an instance that has missed a write pass for current', async () => {
    const [item, other] = [await Item.create({}), await first()];
    await increment(other, 'stock');
    await increment(item, 'stock');
    expect([item.stock, item.version]).toEqual([12, 3]);
    await Item.updateOne({}, { name: 'ink' });
    await increment(item, 'stock');
    item.name += 's';
    expect((await failure(item.save())).code).toBe('STALE_DOCUMENT');
  });

  it('counts once under a retry, and is taken back by a rollback', async () => {
    const item = await Item.create({});
    await db.fail('commitTransaction', 251);
    await DB.transaction(() => increment(item, 'stats.views'));
    await failure(DB.transaction(() => increment(item, 'stats.views').then(() => Promise.reject(new Error('no')))));
    expect([item.stats.views, item.version, isModified(item)]).toEqual([6, 2, false]);
    expect(await db.stored('items')).toMatchObject([{ stats: { v: 6 }, version: 2 }]);
  });

  it('stores no number that the model cannot load, or that is outside the enum', async () => {
    await db.raw.collection('items').insertOne({ likes: 2n ** 53n - 2n, cents: 2n ** 63n - 1n });
    const item = await first();
    await increment(item, 'likes');
    await increment(item, 'size');
    for (const [path, reason] of [
      ['likes', 'holds exactly'],
      ['cents', '64-bit'],
      ['size', 'one of: 1, 2'],
    ] as const) {
      const error = await failure(increment(item, path));
      expect(error).toMatchObject({ code: 'VALIDATION_FAILED', message: expect.stringContaining(reason) });
    }
    expect(await first()).toMatchObject({ likes: 2 ** 53 - 1, cents: 2n ** 63n - 1n, size: 2 });
  });

  it('refuses what it cannot do atomically, or without losing an edit', async () => {
    const item = await Item.create({});
    const codeOf = async (...args: unknown[]) => (await failure((increment as any)(...args))).code;
    for (const path of ['name', 'version', 'scores.0']) expect(await codeOf(item, path)).toBe('INVALID_UPDATE');
    for (const by of [NaN, Infinity, null, 'x', {}]) expect(await codeOf(item, 'stock', by)).toBe('VALIDATION_FAILED');
    expect(await codeOf(item, 'oldStats.views')).toBe('VALIDATION_FAILED');
    expect(await codeOf(new Item(), 'stock')).toBe('NOT_FOUND');
    item.stock = 3;
    expect(await codeOf(item, 'stock')).toBe('INVALID_ARGUMENT');
    await Item.deleteOne({});
    expect(await codeOf(item, 'likes')).toBe('NOT_FOUND');
  });
});

describe('touch: false', () => {
  const options = { touch: false };
  const deleted = () => Item.query().withDeleted();

  it.each<[string, (item: Item) => Promise<unknown>]>([
    ['save', (item) => Object.assign(item, { name: 'ink' }).save(options)],
    ['saveAll', (item) => Item.saveAll([Object.assign(item, { name: 'ink' })], options)],
    ['increment', (item) => increment(item, 'stock', 1, options)],
    ['increment of a default', (item) => increment(item, 'likes', 1, options)],
    ['delete and restore', (item) => item.delete(options).then(() => item.restore(options))],
    ['updateOne', () => Item.updateOne({}, { name: 'ink' }, options)],
    ['a pipeline', () => Item.updateMany({}, trusted([{ $replaceWith: { name: 'ink' } }]), options)],
    ['replaceOne', () => Item.replaceOne({}, { name: 'ink' }, options)],
    ['findOneAndUpdate', () => Item.findOneAndUpdate({}, { name: 'ink' }, options)],
    ['findOneAndDelete', () => Item.findOneAndDelete({}, options)],
    ['deleteMany', () => Item.deleteMany({}, options)],
    ['bulkWrite', () => Item.bulkWrite([{ updateOne: { filter: {}, update: { name: 'ink' } } }], options)],
    ['one operation', () => Item.bulkWrite([{ deleteOne: { filter: {}, ...options } }])],
    ["the builder's update", () => Item.query().update({ name: 'ink' }, options)],
    [
      "the builder's delete and restore",
      () =>
        deleted()
          .delete(options)
          .then(() => deleted().restore(options)),
    ],
  ])('keeps the time through %s, while the version moves on', async (_, write) => {
    const item = await Item.create({ updatedAt: new Date(1000) });
    await write(item);
    const [stored] = await db.stored('items');
    expect([stored!.updatedAt, item.updatedAt, stored!.version > 1]).toEqual([new Date(1000), new Date(1000), true]);
  });

  it('gives a new document no time of update, and takes nothing but a boolean', async () => {
    await Item.create({}, options);
    await Item.bulkWrite([{ insertOne: { document: {} } }], options);
    await Item.updateOne({ name: 'ink' }, { stock: 1 }, { ...options, upsert: true });
    const times = (await db.stored('items')).map(({ createdAt, updatedAt }) => [createdAt, updatedAt]);
    expect(times).toEqual(Array(3).fill([expect.any(Date), undefined]));
    expect((await failure(Item.updateOne({}, { stock: 1 }, { touch: 'false' as never }))).code).toBe(
      'INVALID_ARGUMENT',
    );
  });
});
