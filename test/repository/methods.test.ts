import { randomUUID } from 'node:crypto';
import { ObjectId } from 'mongodb';
import { CreatedAt, DB, Embedded, Entity, Field, Id, Model, trusted, UpdatedAt, Version } from 'tacit-odm';
import { beforeEach, describe, expect, it } from 'vitest';
import { failure, useDatabase } from '../support/harness.js';

@Embedded()
class Sighting {
  @Field(Number, { name: 'd' }) depth = 0;
}

@Entity('sharks')
class Shark extends Model {
  @Field(String, { unique: true, name: 'n' }) name!: string;
  @Field(Number, { min: 0 }) length = 1;
  @Field([String]) tags: string[] = [];
  @Field([() => Sighting]) sightings: Sighting[] = [];
  @Field(BigInt, { optional: true }) teeth?: bigint;
  @Version() version!: number;
  @CreatedAt() createdAt!: Date;
  @UpdatedAt() updatedAt!: Date;
}

@Entity('tickets')
class Ticket extends Model<string> {
  @Id(String) override _id: string = randomUUID();
  @Field(String) code!: string;
  @Field(Number) seat = 0;
  @CreatedAt() createdAt = new Date();
}

const db = useDatabase({ models: [Shark, Ticket] });
const past = new Date('2020-01-01');
const names = (sharks: { name: string }[]) => sharks.map(({ name }) => name);
const caseless = { collation: { locale: 'en', strength: 2 } };
const mako = () => Shark.where('name', 'mako').firstOrFail();

beforeEach(async () => {
  const stamps = { createdAt: past, updatedAt: past };
  await Shark.insertMany([
    { name: 'mako', length: 3, tags: ['fast', 'blue'], sightings: [{ depth: 5 }, { depth: 50 }], teeth: 5n, ...stamps },
    { name: 'whale', length: 12, tags: ['blue'], ...stamps },
    { name: 'zebra', length: 2, ...stamps },
  ]);
  db.sent();
});

describe('reads', () => {
  it('find and findOne take a sort, a window, a projection and a collation', async () => {
    expect(names(await Shark.find())).toEqual(['mako', 'whale', 'zebra']);
    expect(names(await Shark.find({}, { sort: { length: -1 }, skip: 1, limit: 1 }))).toEqual(['mako']);
    expect(await Shark.findOne({}, { sort: { name: -1 }, skip: 1 })).toMatchObject({ name: 'whale' });
    expect(await Shark.findOne({ name: 'MAKO' })).toBeNull();
    expect(await Shark.findOne({ name: 'MAKO' }, caseless)).toMatchObject({ name: 'mako' });
    const { _id } = await mako();
    expect(await Shark.findById(_id, { projection: ['name'] })).toEqual({ _id, name: 'mako', version: 1 });
    expect(await Shark.findById(new ObjectId())).toBeNull();
  });

  it('fields that a projection left out get no defaults and no writes', async () => {
    const shark = (await Shark.findOne({ name: 'mako' }, { projection: ['name'] }))!;
    shark.name = 'shortfin';
    await shark.save();
    shark.length = 9;
    expect((await failure(shark.save())).code).toBe('VALIDATION_FAILED');
    expect(await shark.reload()).toMatchObject({ name: 'shortfin', length: 3, tags: ['fast', 'blue'], version: 2 });
  });

  it('count, exists and distinct answer for the matches', async () => {
    const counts = [Shark.count(), Shark.count({ tags: 'blue' }), Shark.count({}, { skip: 2, limit: 2 })];
    expect(await Promise.all(counts)).toEqual([3, 2, 1]);
    expect([await Shark.exists({ name: 'MAKO' }), await Shark.exists({ name: 'MAKO' }, caseless)]).toEqual([
      false,
      true,
    ]);
    expect(await Shark.distinct('tags')).toEqual(['blue', 'fast']);
    expect(await Shark.distinct('name', { tags: 'blue' })).toEqual(['mako', 'whale']);
    expect(await Shark.distinct('sightings.depth')).toEqual([5, 50]);
    expect(await Shark.distinct('teeth')).toEqual([5n]);
    expect((await Shark.distinct('sightings'))[0]).toBeInstanceOf(Sighting);
  });

  it('aggregate sends its pipeline as written', async () => {
    const pipeline = [
      { $match: { $expr: { $in: ['$$tag', '$tags'] } } },
      { $group: { _id: null, names: { $push: '$n' } } },
    ];
    expect(await Shark.aggregate(pipeline, { let: { tag: 'blue' } })).toEqual([
      { _id: null, names: ['mako', 'whale'] },
    ]);
  });

  it('explain gives the plan', async () => {
    const { executionStats } = await Shark.where('name', 'mako').explain('executionStats');
    expect(executionStats).toMatchObject({ nReturned: 1, totalKeysExamined: 1 });
  });

  it("pass the driver's options on", async () => {
    const options = { comment: 'why', maxTimeMS: 9000, hint: 'n_1', readConcern: { level: 'majority' } } as const;
    await Promise.all([
      Shark.find({}, options),
      Shark.findOne({}, options),
      Shark.count({}, options),
      Shark.exists({}, options),
    ]);
    expect(db.commands.map(({ command }) => command)).toMatchObject([options, options, options, options]);
  });
});

describe('writes', () => {
  const filter = { name: 'mako' };
  const change = { length: 4 };
  const whole = { ...filter, ...change };

  it.each(
    Object.entries<() => Promise<unknown>>({
      save: async () => Object.assign(await mako(), change).save(),
      saveAll: async () => Shark.saveAll([Object.assign(await mako(), change)]),
      updateOne: () => Shark.updateOne(filter, change),
      updateMany: () => Shark.updateMany(filter, { $inc: { length: 1 } }),
      'a pipeline': () => Shark.updateOne(filter, trusted([{ $set: { length: { $add: ['$length', 1] } } }])),
      "the builder's update": () => Shark.where(filter).update(change),
      'an upsert that matches': () => Shark.updateOne(filter, change, { upsert: true }),
      findOneAndUpdate: () => Shark.findOneAndUpdate(filter, change),
      replaceOne: () => Shark.replaceOne(filter, whole),
      'an upserting replace that matches': () => Shark.replaceOne(filter, whole, { upsert: true }),
      findOneAndReplace: () => Shark.findOneAndReplace(filter, whole),
      'a bulk updateOne': () => Shark.bulkWrite([{ updateOne: { filter, update: change } }]),
      'a bulk updateMany': () => Shark.bulkWrite([{ updateMany: { filter, update: change } }]),
      'a bulk replaceOne': () => Shark.bulkWrite([{ replaceOne: { filter, replacement: whole } }]),
    }),
  )('%s moves the version and updatedAt, keeps createdAt, and leaves older instances stale', async (_, write) => {
    const older = await mako();
    await write();
    const shark = await mako();
    expect(shark).toMatchObject({ _id: older._id, length: 4, version: 2, createdAt: past });
    expect(shark.updatedAt > past).toBe(true);
    expect(await Shark.count({ version: 1, updatedAt: past })).toBe(2);
    older.tags.push('late');
    expect((await failure(older.save())).code).toBe('STALE_DOCUMENT');
    expect((await failure(older.delete())).code).toBe('STALE_DOCUMENT');
  });

  const lemon = { name: 'lemon' };
  const upsert = { upsert: true };
  it.each(
    Object.entries<() => Promise<unknown>>({
      create: () => Shark.create(lemon),
      findOrCreate: () => Shark.findOrCreate(lemon),
      updateOne: () => Shark.updateOne(lemon, { length: 1 }, upsert),
      updateMany: () => Shark.updateMany(lemon, { length: 1 }, upsert),
      findOneAndUpdate: () => Shark.findOneAndUpdate(lemon, { $setOnInsert: { length: 1 } }, upsert),
      replaceOne: () => Shark.replaceOne(lemon, lemon, upsert),
      findOneAndReplace: () => Shark.findOneAndReplace(lemon, lemon, upsert),
      'a bulk insertOne': () => Shark.bulkWrite([{ insertOne: { document: lemon } }]),
      'a bulk upsert': () => Shark.bulkWrite([{ updateOne: { filter: lemon, update: { length: 1 }, ...upsert } }]),
    }),
  )('%s inserts a whole document, with defaults, version and timestamps', async (_, write) => {
    await write();
    const stamps = { version: 1, createdAt: expect.any(Date), updatedAt: expect.any(Date) };
    expect(await db.stored('sharks', { n: 'lemon' })).toEqual([
      { _id: expect.any(ObjectId), n: 'lemon', length: 1, tags: [], sightings: [], ...stamps },
    ]);
  });

  it('save sends only what differs, and nothing if nothing does', async () => {
    const shark = await mako();
    db.sent();
    await shark.save();
    expect(db.commands).toEqual([]);
    shark.length = 4;
    delete shark.teeth;
    await shark.save();
    expect(db.commands.map(({ command }) => command.updates[0].u)).toEqual([
      { $set: { length: 4, version: 2, updatedAt: shark.updatedAt }, $unset: { teeth: true } },
    ]);
  });

  it('an instance with no document cannot be saved, deleted or reloaded', async () => {
    const [deleted, other] = [await mako(), await mako()];
    await deleted.delete();
    for (const shark of [deleted, other]) {
      shark.length = 4;
      for (const call of ['save', 'delete', 'reload'] as const)
        expect((await failure(shark[call]())).code).toBe('NOT_FOUND');
    }
    expect((await failure(new Shark().delete())).code).toBe('NOT_FOUND');
  });

  it.each([
    [true, ['a']],
    [false, ['a', 'b']],
  ])('insertMany and bulkWrite with ordered: %s store %j around a duplicate', async (ordered, stored) => {
    const inputs = [{ name: 'a' }, filter, { name: 'b' }];
    const operations = inputs.map((document) => ({ insertOne: { document } }));
    for (const write of [() => Shark.insertMany(inputs, { ordered }), () => Shark.bulkWrite(operations, { ordered })]) {
      expect(await failure(write)).toMatchObject({ code: 'DUPLICATE_KEY', fields: ['name'] });
      expect(await Shark.distinct('name', { length: 1 })).toEqual(stored);
      await Shark.deleteMany({ length: 1 });
    }
  });

  it('saveAll writes nothing if one instance is invalid, and an empty list sends nothing', async () => {
    const sharks = await Shark.find();
    sharks.forEach((shark, index) => (shark.length = 1 - index));
    db.sent();
    expect((await failure(Shark.saveAll(sharks))).issues).toMatchObject([{ path: '2.length' }]);
    expect((await failure(Shark.saveAll(sharks.slice(2)))).issues).toMatchObject([{ path: '0.length' }]);
    expect([await Shark.saveAll([]), await Shark.insertMany([]), db.sent()]).toEqual([[], [], []]);
  });

  it('updates take arrayFilters on property paths, and writes by filter report their counts', async () => {
    const arrayFilters = [{ 'deep.depth': trusted({ $gt: 10 }) }];
    await Shark.updateOne({ name: 'MAKO' }, { 'sightings.$[deep].depth': 10 }, { arrayFilters, ...caseless });
    expect((await mako()).sightings).toEqual([{ depth: 5 }, { depth: 10 }]);
    expect(await Shark.updateOne({}, change)).toMatchObject({ matchedCount: 1, modifiedCount: 1 });
    expect(await Shark.updateMany({ tags: 'blue' }, change)).toMatchObject({ matchedCount: 2 });
    expect(await Shark.deleteOne({})).toMatchObject({ deletedCount: 1 });
    expect(await Shark.deleteMany({})).toMatchObject({ deletedCount: 2 });
  });

  it('the findOneAnd… methods give an instance from before or after, or null', async () => {
    expect(await Shark.findOneAndUpdate(filter, change)).toMatchObject({ length: 3, version: 1 });
    const longest = { sort: { length: -1 }, returnDocument: 'after' } as const;
    const whale = (await Shark.findOneAndUpdate({}, { $inc: { length: 1 } }, longest))!;
    whale.length++;
    expect(await whale.save()).toMatchObject({ name: 'whale', length: 14, version: 3 });
    expect(await Shark.findOneAndReplace({}, lemon, longest)).toMatchObject({ ...lemon, tags: [], version: 4 });
    const deleted = await Shark.findOneAndDelete({}, { ...longest, projection: ['name'] });
    expect(deleted).toEqual({ _id: expect.any(ObjectId), name: 'mako', version: 2 });
    expect(await Shark.findOneAndDelete(filter)).toBeNull();
  });

  it('a replacement keeps the stored id and creation time over their initialisers', async () => {
    await Ticket.create({ _id: 'first', code: 'a', createdAt: past });
    await Ticket.replaceOne({ code: 'a' }, { code: 'b' });
    await Ticket.replaceOne({ _id: 'first' }, { code: 'c' }, upsert);
    await Ticket.replaceOne({ code: 'c' }, { code: 'd' }, upsert);
    expect(await db.stored('tickets')).toEqual([{ _id: 'first', code: 'd', seat: 0, createdAt: past }]);
  });

  it("an upsert takes a custom id from its filter, or else from the id's initialiser", async () => {
    const results = [
      await Ticket.replaceOne({ _id: 'given' }, { code: 'a' }, upsert),
      await Ticket.replaceOne({ code: 'b' }, { code: 'b' }, upsert),
      await Ticket.updateOne({ code: 'c' }, { seat: 1 }, upsert),
    ];
    const uuid = expect.stringMatching(/^[\da-f-]{36}$/);
    expect(results.map(({ upsertedId }) => upsertedId)).toEqual(['given', uuid, uuid]);
  });

  it('bulkWrite validates all its operations before it sends any, and names the one at fault', async () => {
    const insert = { insertOne: { document: lemon } };
    const invalid = await failure(Shark.bulkWrite([insert, { updateOne: { filter, update: { length: -1 } } }]));
    expect(invalid.issues).toMatchObject([{ path: '1.length' }]);
    const unknown = await failure(Shark.bulkWrite([insert, { deleteOne: { filter: { typo: 1 } as any } }]));
    expect(unknown).toMatchObject({ code: 'INVALID_FILTER', message: expect.stringContaining('Operation 1') });
    expect(db.sent()).toEqual([]);
    const result = await Shark.bulkWrite([insert, { deleteMany: { filter: { tags: 'blue' } } }]);
    expect(result).toMatchObject({ insertedCount: 1, deletedCount: 2 });
  });

  it("pass the driver's options on", async () => {
    const options = { comment: 'why', maxTimeMS: 9000, writeConcern: { w: 1 } } as const;
    const shark = await Shark.create(lemon, options);
    await Object.assign(shark, change).save(options);
    await shark.delete(options);
    await Shark.insertMany([{ name: 'a' }, { name: 'b' }], options);
    await Shark.updateMany({}, change, options);
    await Shark.replaceOne(filter, whole, options);
    await Shark.findOneAndDelete(filter, options);
    await Shark.bulkWrite([{ deleteOne: { filter } }], options);
    await Shark.deleteMany({}, options);
    expect(db.commands.map(({ command }) => command)).toMatchObject(Array(9).fill(options));
  });
});

it.each<[string, ...unknown[]]>([
  ['find', {}, { limit: 0 }],
  ['find', {}, { skip: -1 }],
  ['find', {}, { limt: 1 }],
  ['find', {}, null],
  ['find', {}, { session: {} }],
  ['find', {}, { withDeleted: 'true' }],
  ['findOne', {}, { sort: { length: 2 } }],
  ['findOne', {}, { projection: { name: 1, length: 0 } }],
  ['aggregate', { $match: {} }],
  ['aggregate', [null]],
  ['aggregate', [], null],
  ['aggregate', [], { withDeleted: 'false' }],
  ['aggregate', [{ $changeStream: {} }]],
  ['create', { name: 'a' }, { upsert: true }],
  ['insertMany', { name: 'a' }],
  ['insertMany', [], { ordered: 0 }],
  ['findOrCreate', { name: 'a' }, 'length'],
  ['save', { name: 'a' }],
  ['save', new Ticket()],
  ['saveAll', [null]],
  ['delete', undefined],
  ['delete', new Shark(), { force: 'false' }],
  ['restore', new Shark()],
  ['reload', 'id'],
  ['updateOne', {}, { length: 1 }, { upsert: 1 }],
  ['findOneAndUpdate', {}, { length: 1 }, { new: true }],
  ['findOneAndUpdate', {}, { length: 1 }, { returnDocument: 'AFTER' }],
  ['bulkWrite', []],
  ['bulkWrite', [null]],
  ['bulkWrite', [{ constructor: {} }]],
  ['bulkWrite', [{ insertOne: { name: 'a' } }]],
  ['bulkWrite', [{ deleteOne: null }]],
  ['bulkWrite', [{ deleteOne: { filter: {} }, deleteMany: { filter: {} } }]],
  ['bulkWrite', [{ deleteOne: { filter: {}, writeConcern: { w: 1 } } }]],
  ['bulkWrite', [{ deleteMany: { filter: {}, update: { length: 1 } } }]],
])('%s(%j, %j, %j) is an invalid argument, and sends nothing', async (method, ...args) => {
  expect((await failure((DB.repository(Shark) as any)[method](...args))).code).toBe('INVALID_ARGUMENT');
  expect(db.sent()).toEqual([]);
});

it.each<[string, string, ...unknown[]]>([
  ['create', 'VALIDATION_FAILED', null],
  ['create', 'VALIDATION_FAILED', [{ name: 'a' }]],
  ['insertMany', 'VALIDATION_FAILED', [{ name: 'a' }, undefined]],
  ['replaceOne', 'VALIDATION_FAILED', {}, undefined],
  ['replaceOne', 'VALIDATION_FAILED', {}, { $set: { name: 'a' } }],
  ['updateOne', 'VALIDATION_FAILED', { length: 7 }, { tags: [] }, { upsert: true }],
  ['updateOne', 'INVALID_UPDATE', {}, {}],
  ['updateMany', 'INVALID_UPDATE', {}, { version: 1 }],
  ['distinct', 'INVALID_FILTER', 'typo'],
  ['distinct', 'INVALID_FILTER', undefined],
])('%s gives %s for (%j, %j), and sends nothing', async (method, code, ...args) => {
  expect((await failure((DB.repository(Shark) as any)[method](...args))).code).toBe(code);
  expect(db.sent()).toEqual([]);
});
