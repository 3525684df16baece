import { Decimal128, Long } from 'mongodb';
import { CreatedAt, DB, DeletedAt, Embedded, Entity, Field, Id, mapOf, Model, trusted, Version } from 'tacit-odm';
import { describe, expect, it } from 'vitest';
import { failure, useDatabase } from '../support/harness.js';

@Embedded()
class Line {
  @Field(String) sku!: string;
  @Field(Number, { min: 1 }) quantity = 1;
}

@Embedded()
class Address {
  @Field(String) city!: string;
  @Field(String) zip!: string;
  @Field(String) country = 'NZ';
}

@Entity('things')
class Thing extends Model<number> {
  @Id(Number, { min: 1 }) override _id!: number;
  @Field(Number, { optional: true }) n?: number;
  @Field(Number, { optional: true, min: 0, max: 5 }) stock?: number;
  @Field(Number, { optional: true, enum: [1, 2, 4] }) step?: number;
  @Field(Decimal128, { optional: true, min: 0 }) credit?: Decimal128;
  @Field(Date, { optional: true, max: new Date(0) }) bornAt?: Date;
  @Field(String, { optional: true, nullable: true }) note?: string | null;
  @Field(String, { optional: true, enum: ['a', 'b'] }) kind?: string;
  @Field([String], { optional: true }) tags?: string[];
  @Field([String], { optional: true, minLength: 2, maxLength: 3 }) owners?: string[];
  @Field([() => Line], { optional: true, minLength: 1 }) lines?: Line[];
  @Field(() => Address, { optional: true }) address?: Address;
  @Field(mapOf(String), { optional: true, minLength: 1, maxLength: 2 }) labels?: Map<string, string>;
  @Field(mapOf(Number), { optional: true }) counts?: Map<string, number>;
  @Field(String, { optional: true, hidden: true }) secret?: string;
}

@Entity('notes')
class Note extends Model {
  @Field(String) text!: string;
  @Field([String]) tags: string[] = [];
  @Version() version!: number;
  @CreatedAt() createdAt!: Date;
  @DeletedAt() deletedAt?: Date | null;
}

const db = useDatabase({ models: [Thing, Note] });
const things: any = DB.repository(Thing);
const seed = (...documents: object[]) =>
  db.raw.collection<any>('things').insertMany(documents.map((fields, index) => ({ _id: index + 1, ...fields })));
const paths = (error: any) => error.issues?.map(({ path }: any) => path) ?? error;

const lines = [
  { sku: 'x', quantity: 1 },
  { sku: 'y', quantity: 5 },
];
const decimal = (text: string) => Decimal128.fromString(text);
const count = (keys: number, path = 'counts.k') => ({
  $inc: Object.fromEntries(Array.from({ length: keys }, (_, index) => [path + index, 1])),
});
const less = (path: string) => ({ $inc: { [path]: -1 } });

/** A document, an update that would spoil it, the path at fault, and a like update that is fine. */
const HAZARDS: [string, object, object, string, object][] = [
  ['an index past the end', { tags: ['a'] }, { 'tags.3': 'd' }, 'tags', { 'tags.1': 'b', 'tags.2': 'c' }],
  ['an index of a missing array', {}, { 'tags.0': 'a' }, 'tags', { $push: { tags: 'a' } }],
  ['a field past the end', { lines }, { 'lines.5.sku': 'z' }, 'lines', { 'lines.2.sku': 'z' }],
  ['half an element', { lines }, { 'lines.2.quantity': 2 }, 'lines.2', { 'lines.1.quantity': 2 }],
  ['half an object', {}, { 'address.zip': '1' }, 'address', { 'address.zip': '1', 'address.city': 'Oslo' }],
  ['a sum past 2^53', { n: Long.fromNumber(2 ** 53 - 1) }, { $inc: { n: 1 } }, 'n', less('n')],
  ['one sum among many', { counts: { k7: Long.fromNumber(2 ** 53 - 1) } }, count(60), 'counts', count(7)],
  ['a product past 2^53', { n: 2 ** 30 }, { $mul: { n: 2 ** 30 } }, 'n', { $mul: { n: 2 ** 20 } }],
  ['a product that is NaN', { n: Infinity }, { $mul: { n: 0 } }, 'n', { $mul: { n: -1 } }],
  ['a sum below min', { stock: 1 }, { $inc: { stock: -2 } }, 'stock', less('stock')],
  ['a sum from nothing', {}, less('stock'), 'stock', { $inc: { stock: 5 } }],
  ['a sum further out of bounds', { stock: 9 }, { $inc: { stock: 1 } }, 'stock', less('stock')],
  ['a product above max', { stock: 2 }, { $mul: { stock: 3 } }, 'stock', { $mul: { stock: 2.5 } }],
  ['a sum outside an enum', { step: 2 }, { $inc: { step: 1 } }, 'step', { $inc: { step: 2 } }],
  [
    'a decimal below min',
    { credit: decimal('0.3') },
    { $inc: { credit: '-0.31' } },
    'credit',
    { $inc: { credit: '-0.30' } },
  ],
  ['a sum in every element', { lines }, less('lines.$[].quantity'), 'lines.$[].quantity', less('lines.1.quantity')],
  [
    'a push past maxLength',
    { owners: ['a', 'b', 'c'] },
    { $push: { owners: 'd' } },
    'owners',
    { $push: { owners: trusted({ $each: ['d'], $slice: -3 }) } },
  ],
  [
    'an addition past maxLength',
    { owners: ['a', 'b'] },
    { $addToSet: { owners: { $each: ['c', 'd'] } } },
    'owners',
    { $addToSet: { owners: { $each: ['a', 'c', 'c'] } } },
  ],
  ['an index past maxLength', { owners: ['a', 'b', 'c'] }, { 'owners.3': 'd' }, 'owners', { 'owners.2': 'd' }],
  ['a pop past minLength', { owners: ['a', 'b'] }, { $pop: { owners: 1 } }, 'owners', { $push: { owners: 'c' } }],
  [
    'a pull past minLength',
    { owners: ['a', 'a', 'b'] },
    { $pull: { owners: 'a' } },
    'owners',
    { $pullAll: { owners: ['b'] } },
  ],
  [
    'a pull by conditions',
    { lines },
    { $pull: { lines: { quantity: trusted({ $gte: 1 }) } } },
    'lines',
    { $pull: { lines: { sku: trusted(/^X/i) } } },
  ],
  [
    'a key too many',
    { labels: { a: '', b: '' } },
    { 'labels.$c': '' },
    'labels',
    { $rename: { 'labels.a': 'labels.c' } },
  ],
  ['a key too few', { labels: { a: '' } }, { $unset: { 'labels.a': 1 } }, 'labels', { 'labels.b': '' }],
  ['a move into an enum', { note: 'z' }, { $rename: { note: 'kind' } }, 'kind', { $rename: { note: 'labels.a' } }],
  ['a move of null', { note: null }, { $rename: { note: 'labels.a' } }, 'labels.a', { kind: 'a' }],
  ['a date past max', {}, { $currentDate: { bornAt: true } }, 'bornAt', { bornAt: new Date(0) }],
  ["a pipeline's type", { n: 1 }, trusted([{ $set: { n: { $toString: '$n' } } }]), 'n', trusted([{ $set: { n: 2 } }])],
  [
    "a pipeline's element",
    { lines },
    trusted([{ $set: { lines: [{ sku: 'x', quantity: 0 }] } }]),
    'lines',
    trusted([{ $set: { lines: { $slice: ['$lines', 1] } } }]),
  ],
  [
    'half an object from a pipeline',
    {},
    trusted([{ $set: { 'address.zip': '1' } }]),
    'address',
    trusted([{ $set: { 'address.zip': '1' } }, { $set: { 'address.city': 'Oslo' } }]),
  ],
  [
    'half an object in the place of null',
    { address: null },
    trusted([{ $set: { 'address.zip': '1' } }]),
    'address',
    trusted([{ $set: { address: { city: 'Oslo' } } }, { $set: { 'address.zip': '1' } }]),
  ],
  [
    "a pipeline's type in an object that was stored in part",
    { address: { zip: '1' } },
    trusted([{ $set: { 'address.zip': 2 } }]),
    'address.zip',
    trusted([{ $set: { 'address.zip': '2' } }]),
  ],
];

const WAYS: Record<string, (update: object) => Promise<unknown>> = {
  updateOne: (update) => things.updateOne({ _id: 1 }, update),
  updateMany: (update) => things.updateMany({}, update),
  findOneAndUpdate: (update) => things.findOneAndUpdate({}, update, { sort: { n: 1 } }),
  bulkWrite: (update) => things.bulkWrite([{ updateOne: { filter: {}, update } }]),
  'a transaction, by id': (update) => DB.transaction(() => things.updateOne({ _id: 1 }, update)),
  transaction: (update) => DB.transaction(() => things.query().update(update)),
};

it.each(HAZARDS)('every kind of update refuses %s, and changes nothing', async (_, before, bad, path, good) => {
  await seed(before);
  const stored = await db.stored('things');
  for (const [name, write] of Object.entries(WAYS)) {
    expect(paths(await failure(write(bad))), name).toEqual([name === 'bulkWrite' ? `0.${path}` : path]);
  }
  expect(await db.stored('things')).toEqual(stored);
  db.sent();
  expect(await things.updateOne({}, good)).toMatchObject({ modifiedCount: 1 });
  expect(db.sent()).toEqual(['update']);
  await things.find();
});

describe('a guard', () => {
  it("lets a pipeline's upsert complete the object that its filter begins", async () => {
    const filter = { _id: 1, 'address.city': 'Oslo' };
    await things.updateOne(filter, trusted([{ $set: { 'address.zip': '1' } }]), { upsert: true });
    expect(await db.stored('things')).toMatchObject([{ address: { city: 'Oslo', zip: '1' } }]);
  });

  it('checks the elements that $ and $[name] stand for, and no others', async () => {
    await seed({ lines });
    const by = (sku: string) => [
      () => things.updateOne({ 'lines.sku': sku }, less('lines.$.quantity')),
      () => things.updateOne({ lines: trusted({ $elemMatch: { sku } }) }, less('lines.$.quantity')),
      () =>
        things.updateOne({}, less('lines.$[it].quantity'), { arrayFilters: [{ 'it.sku': trusted({ $in: [sku] }) }] }),
    ];
    for (const write of by('x')) expect((await failure(write)).code).toBe('VALIDATION_FAILED');
    for (const write of by('y')) await write();
    expect((await things.findOne()).lines).toMatchObject([{ quantity: 1 }, { quantity: 2 }]);
  });

  it('is not broken by a document that the filter or the sort passes over', async () => {
    await seed({ n: 3, stock: 0, tags: ['a'], note: 'a' }, { n: 1, stock: 12, tags: ['b'] });
    for (const filter of [
      { n: 1 },
      { n: { $in: [1, 2] } },
      { n: { $bitsAllClear: 2 } },
      { tags: /b/ },
      { note: { $exists: false } },
      { $or: [{ $expr: { $eq: ['$n', 1] } }] },
      { $jsonSchema: { maxProperties: 4 } },
      { $jsonSchema: { properties: { n: { maximum: 2 } } } },
    ]) {
      await things.updateOne(trusted(filter), less('stock'));
    }
    await things.updateOne(trusted({ $and: [{ $expr: { $lt: ['$n', 2] } }] }), less('stock'));
    await things.updateMany(trusted({ $expr: { $eq: ['$n', 1] }, $or: [{ tags: 'b' }, { n: 9 }] }), less('stock'));
    await things.findOneAndUpdate({}, less('stock'), { sort: { n: 1 } });
    await DB.transaction(() => things.findOneAndUpdate({}, less('stock'), { sort: { n: 1 } }));
    expect(await db.stored('things')).toMatchObject([{ stock: 0 }, { stock: 0 }]);
  });

  it('is not broken by a document that an index finds and the rest of the filter rules out', async () => {
    const shelves = things.within({ collection: 'shelves' });
    await db.raw.collection('shelves').createIndex({ kind: 1 });
    await shelves.insertMany([
      { _id: 1, kind: 'a', stock: 0, n: 1, lines: [lines[0]] },
      { _id: 2, kind: 'a', stock: 5, n: 2, lines },
    ]);
    const inStock = { stock: trusted({ $gte: 1 }) };
    expect(await shelves.updateOne({ _id: 1, ...inStock }, less('stock'))).toMatchObject({ matchedCount: 0 });
    expect(await shelves.findOneAndUpdate({ _id: 1, ...inStock }, less('stock'))).toBeNull();

    await shelves.updateOne({ kind: 'a', ...inStock }, less('stock'));
    await shelves.where('kind', 'a').where('n', 2).update(less('stock'));
    await shelves.bulkWrite([
      { updateOne: { filter: trusted({ kind: 'a', $or: [{ n: 2 }, { n: 3 }] }), update: less('stock') } },
    ]);
    await DB.transaction(() => shelves.updateMany({ kind: 'a', n: 2 }, less('stock')));
    await shelves.updateOne({ kind: 'a', 'lines.sku': 'y' }, { $inc: { stock: -1, 'lines.$.quantity': -1 } });
    expect(await db.stored('shelves')).toMatchObject([
      { stock: 0 },
      { stock: 0, lines: [{ quantity: 1 }, { quantity: 4 }] },
    ]);
    expect(paths(await failure(shelves.updateOne({ kind: 'a', n: 2 }, less('stock'))))).toEqual(['stock']);
  });

  it('is not broken by a document that a text search rules out', async () => {
    const posts = things.within({ collection: 'posts' });
    await db.raw.collection('posts').createIndex({ note: 'text' });
    await posts.insertMany(['whale shark', 'shark'].map((note, index) => ({ _id: index + 1, note, stock: index })));
    const sharks = trusted({ $text: { $search: 'shark -whale' } });
    expect(await posts.updateMany(sharks, less('stock'))).toMatchObject({ modifiedCount: 1 });
  });

  it('is shared by the counters of a wide update, and has a limit where it cannot be', async () => {
    await things.updateOne({}, count(11_000));
    expect(db.commands[0]!.command.updates[0].q.$and[0].$expr.$switch.branches).toHaveLength(1);
    const $inc = Object.fromEntries(Array.from({ length: 11_000 }, (_, index) => [`lines.${index}.quantity`, -1]));
    expect((await failure(things.updateOne({}, { $inc }))).message).toContain('Split it');
  });

  it('holds against other writers, each of whom is told', async () => {
    await seed({ stock: 5 });
    const results = await Promise.allSettled(Array.from({ length: 12 }, () => things.updateOne({}, less('stock'))));
    const outcomes = results.map((result: any) => result.reason?.code ?? result.value.modifiedCount);
    expect(outcomes.sort()).toEqual([...Array(5).fill(1), ...Array(7).fill('VALIDATION_FAILED')]);
  });

  it('stops updateMany before its first document', async () => {
    await seed({ stock: 3 }, { stock: 0 });
    expect(paths(await failure(things.updateMany({}, less('stock'))))).toEqual(['stock']);
    expect(await db.stored('things')).toMatchObject([{ stock: 3 }, { stock: 0 }]);
  });

  it('sees the earlier operations of a bulkWrite, whose result is in the cause', async () => {
    await seed({ stock: 1, secret: 'hush' });
    const take = { updateOne: { filter: { secret: 'hush' }, update: less('stock') } };
    const error = await failure(things.bulkWrite([take, take, { insertOne: { document: { _id: 2 } } }]));
    expect(paths(error)).toEqual(['1.stock']);
    expect(error.cause.result).toMatchObject({ modifiedCount: 1, insertedCount: 0, insertedIds: {} });
    expect(JSON.stringify(error.cause.writeErrors)).not.toContain('hush');
  });

  it('can be caught in a transaction, which then commits its other writes', async () => {
    await seed({ stock: 0 }, { stock: 1 });
    await DB.transaction(async () => {
      for (const write of [
        () => things.updateOne({ _id: 1 }, less('stock')),
        () => things.updateOne({}, less('stock')),
        () => things.updateMany({}, less('stock')),
        () => things.findOneAndUpdate({}, less('stock'), { sort: { stock: 1 } }),
        () => things.updateOne({ _id: 3 }, less('stock'), { upsert: true }),
      ]) {
        expect(paths(await failure(write))).toEqual(['stock']);
      }
      db.sent();
      await things.updateOne({ _id: 2 }, less('stock'));
      expect(db.sent()).toEqual(['update']);
    });
    expect(await db.stored('things')).toMatchObject([{ stock: 0 }, { stock: 0 }]);
  });

  it.each([true, false])('in a bulkWrite dooms a transaction, which is not retried (ordered: %s)', async (ordered) => {
    await seed({ stock: 0 });
    let attempts = 0;
    const work = DB.transaction(async () => {
      attempts++;
      const operations = [{ updateOne: { filter: {}, update: less('stock') } }, { deleteOne: { filter: {} } }];
      expect(paths(await failure(things.bulkWrite(operations, { ordered })))).toEqual(['0.stock']);
    });
    expect([(await failure(work)).code, attempts]).toEqual(['TRANSACTION_DOOMED', 1]);
  });
});

describe('an upsert', () => {
  const upsert = { upsert: true };

  it('is checked against a match, and as an insert', async () => {
    await seed({ stock: 1 });
    const take = (_id: number) => things.updateOne({ _id }, less('stock'), upsert);
    expect(await take(1)).toMatchObject({ modifiedCount: 1 });
    expect([paths(await failure(take(1))), paths(await failure(take(2)))]).toEqual([['stock'], ['stock']]);
    const squared = things.updateOne({ _id: 3, n: 2 ** 30 }, { $mul: { n: 2 ** 30 } }, upsert);
    expect(paths(await failure(squared))).toEqual(['n']);
    expect(await db.stored('things')).toEqual([{ _id: 1, stock: 0 }]);
  });

  it('in a bulkWrite is checked in its turn, and the result covers every operation', async () => {
    const add = { updateOne: { filter: { _id: 2 }, update: { $inc: { stock: 2 } }, upsert: true } };
    const insert = (_id: number) => ({ insertOne: { document: { _id } } });
    expect(await things.bulkWrite([insert(1), add, add, insert(3)])).toMatchObject({
      insertedIds: { 0: 1, 3: 3 },
      upsertedIds: { 1: 2 },
      modifiedCount: 1,
    });
    expect(paths(await failure(things.bulkWrite([add, insert(4)], { ordered: false })))).toEqual(['0.stock']);
    expect(await db.stored('things')).toEqual([{ _id: 1 }, { _id: 2, stock: 4 }, { _id: 3 }, { _id: 4 }]);
  });

  it('stays within max when many race to insert', async () => {
    const add = () => things.updateOne({ _id: 1 }, { $inc: { stock: 1 } }, upsert);
    const results = await Promise.allSettled(Array.from({ length: 12 }, add));
    expect(results.flatMap((result: any) => result.reason?.code ?? [])).toEqual(Array(7).fill('VALIDATION_FAILED'));
    expect(await db.stored('things')).toEqual([{ _id: 1, stock: 5 }]);
  });

  it.each<[string, object, string, object?]>([
    ['a repeated member', { kind: trusted({ $in: ['z', 'z'] }) }, 'kind'],
    ['members that a collation ties', { kind: trusted({ $in: ['A', 'a'] }) }, 'kind', { locale: 'en', strength: 1 }],
    ['a repeated branch', { $or: [{ kind: 'z' }, { kind: 'z' }] }, 'kind'],
    ['a whole array', { owners: ['a'] }, 'owners'],
  ])('validates what %s seeds', async (_, filter, path, collation) => {
    const options = { ...upsert, ...(collation && { collation }) };
    expect(paths(await failure(things.updateOne(trusted({ _id: 1, ...filter }), { n: 1 }, options)))).toEqual([path]);
  });

  it('that replaces validates the id that it takes from the filter', async () => {
    expect(paths(await failure(things.replaceOne({ _id: 0 }, {}, upsert)))).toEqual(['_id']);
  });
});

describe('a replacement', () => {
  it('cannot be an instance that was loaded in part', async () => {
    await seed({ note: 'kept', tags: ['a'] });
    const part = await things.query().select('tags').first();
    for (const write of [
      things.replaceOne({}, part),
      things.findOneAndReplace({}, part),
      things.bulkWrite([{ replaceOne: { filter: {}, replacement: part } }]),
    ].map(failure)) {
      expect((await write).message).toContain('in part');
    }
    expect(await things.replaceOne({}, await things.findOne())).toMatchObject({ matchedCount: 1 });
    expect(await db.stored('things')).toMatchObject([{ note: 'kept' }]);
  });

  it('by a pipeline keeps the deleted mark and the creation time, and needs the required fields', async () => {
    const note = await Note.create({ text: 'a' });
    await note.delete();
    const all = Note.query().withDeleted();
    await all.update(trusted([{ $replaceWith: { text: '$text' } }]));
    expect(await db.stored('notes')).toMatchObject([{ createdAt: note.createdAt, deletedAt: note.deletedAt }]);
    expect(paths(await failure(all.update(trusted([{ $replaceWith: { tags: [] } }]))))).toEqual(['text']);
    for (const stage of [{ $unset: 'createdAt' }, { $set: { createdAt: '$$REMOVE' } }, { $set: { createdAt: null } }])
      expect(paths(await failure(all.update(trusted([stage]))))).toEqual(['createdAt']);
  });
});
