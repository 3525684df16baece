import { BelongsTo, Database, DB, DeletedAt, Entity, Field, HasMany, Id, Model, type Ref, Repository } from 'tacit-odm';
import { beforeAll, describe, expect, it } from 'vitest';
import { failure, useDatabase } from '../support/harness.js';

@Entity('items')
class Item extends Model<number> {
  @Id(Number) override _id!: number;
  @Field(Number) n = 0;
  @Field(Number, { optional: true }) parentId?: number;
  @BelongsTo(() => Item, 'parentId') parent?: Ref<Item>;
  @HasMany(() => Item, 'parentId') children?: Ref<Item>[];
  @DeletedAt() deletedAt?: Date | null;
}

const { raw } = useDatabase({ models: [Item] });
beforeAll(() => raw.createCollection('tacit_outbox'));
const OWN = { _id: 1 };
const own = async () => (await Item.findById(1))!;
const trashed = async () => (await Item.findById(2, { withDeleted: true }))!;
const edited = async () => Object.assign(await own(), { n: 8 });
const first = async (items: AsyncIterable<unknown>) => {
  for await (const item of items) return item;
};
const refusal = async (work: () => unknown) =>
  (await failure(async () => await work())).code === 'NOT_ALLOWED_IN_TRANSACTION';
const reads = (probe: () => Promise<unknown>) => ({ probe, writes: false });
const writes = (probe: () => Promise<unknown>) => ({ probe, writes: true });

/**
 * Each probe runs in a transaction that has made item 1, a soft-deleted item 2, a file and a parked message. It gives something truthy
 * only if the method saw those writes. A method that only inserts shows it by being seen in its turn.
 */
function modelProbes(items: Pick<Repository<Item>, Exclude<keyof typeof Item & keyof Repository<Item>, 'prototype'>>) {
  return {
    find: reads(async () => (await items.find(OWN)).length),
    findOne: reads(() => items.findOne(OWN)),
    findById: reads(() => items.findById(1)),
    count: reads(() => items.count()),
    exists: reads(() => items.exists(OWN)),
    distinct: reads(async () => (await items.distinct('n')).includes(7)),
    aggregate: reads(async () => (await items.aggregate([])).length),
    aggregateStream: reads(() => first(items.aggregateStream([]))),
    query: reads(() => items.query().exists()),
    where: reads(() => items.where('n', 7).exists()),
    within: reads(() => items.within({ readConcern: 'majority' }).exists()),
    watch: reads(() => refusal(() => items.watch().next())),
    create: writes(() => items.create({ _id: 3 })),
    insertMany: writes(() => items.insertMany([{ _id: 3 }, { _id: 4 }])),
    findOrCreate: writes(async () => (await items.findOrCreate(OWN)).n === 7 && items.findOrCreate({ _id: 3 })),
    saveAll: writes(async () => items.saveAll([await edited()])),
    updateOne: writes(async () => (await items.updateOne(OWN, { n: 8 })).matchedCount),
    updateMany: writes(async () => (await items.updateMany(OWN, { n: 8 })).matchedCount),
    replaceOne: writes(async () => (await items.replaceOne(OWN, { n: 8 })).matchedCount),
    deleteOne: writes(async () => (await items.deleteOne(OWN)).deletedCount),
    deleteMany: writes(async () => (await items.deleteMany(OWN, { force: true })).deletedCount),
    findOneAndUpdate: writes(() => items.findOneAndUpdate(OWN, { n: 8 })),
    findOneAndReplace: writes(() => items.findOneAndReplace(OWN, { n: 8 })),
    findOneAndDelete: writes(() => items.findOneAndDelete(OWN)),
    bulkWrite: writes(
      async () => (await items.bulkWrite([{ updateOne: { filter: OWN, update: { n: 8 } } }])).matchedCount,
    ),
  };
}

const repository = DB.repository(Item);
const collection = DB.collection<{ _id: number; n?: number }>('items');
const files = DB.files();
const query = Item.where('n', 7);

const surfaces = {
  Repository: {
    members: Repository.prototype,
    exempt: ['fromJSON', 'toJSON'],
    probes: {
      ...modelProbes(repository),
      save: writes(async () => repository.save(await edited())),
      delete: writes(async () => repository.delete(await own()).then(() => true)),
      restore: writes(async () => repository.restore(await trashed())),
      reload: reads(async () => (await repository.reload(await edited())).n === 7),
    },
  },
  'the statics of Model': { members: Model, exempt: ['fromJSON'], probes: modelProbes(Item) },
  Model: {
    members: Model.prototype,
    exempt: ['toJSON'],
    probes: {
      save: writes(async () => (await edited()).save()),
      delete: writes(async () => (await own()).delete().then(() => true)),
      restore: writes(async () => (await trashed()).restore()),
      reload: reads(async () => (await (await edited()).reload()).n === 7),
    },
  },
  Query: {
    members: Object.getPrototypeOf(query),
    exempt: [
      'where',
      'orWhere',
      'orderBy',
      'skip',
      'limit',
      'select',
      'withDeleted',
      'options',
      'apply',
      'skipInvalid',
    ],
    probes: {
      first: reads(() => query.first()),
      firstOrFail: reads(() => query.firstOrFail()),
      all: reads(async () => (await query.all()).length),
      count: reads(() => query.count()),
      exists: reads(() => query.exists()),
      stream: reads(() => first(query.stream())),
      page: reads(async () => (await query.page({ size: 1 })).items.length),
      include: reads(
        async () =>
          (await query.include('parent').firstOrFail()).parent &&
          ((await first(query.include('parent').stream())) as Item).parent,
      ),
      findOrFail: reads(() => query.findOrFail(1)),
      paginate: reads(async () => (await query.paginate({ size: 1 })).total),
      distinct: reads(async () => (await query.distinct('n')).includes(7)),
      sum: reads(async () => (await query.sum('n')) === 7),
      avg: reads(async () => (await query.avg('n')) === 7),
      min: reads(async () => (await query.min('n')) === 7),
      max: reads(async () => (await query.max('n')) === 7),
      withCount: reads(async () => (await query.withCount('children').firstOrFail()).childrenCount),
      lockForUpdate: reads(() => query.lockForUpdate().first()),
      explain: reads(() => refusal(() => query.explain())),
      update: writes(async () => (await query.update({ n: 8 })).matchedCount),
      delete: writes(async () => (await query.delete()).deletedCount),
      restore: writes(async () => (await Item.query().restore()).matchedCount),
    },
  },
  'db.collection()': {
    members: Object.getPrototypeOf(collection),
    exempt: [],
    probes: {
      find: reads(async () => (await collection.find().toArray()).length && first(collection.find())),
      findOne: reads(() => collection.findOne()),
      aggregate: reads(async () => (await collection.aggregate().toArray()).length && first(collection.aggregate())),
      countDocuments: reads(() => collection.countDocuments()),
      distinct: reads(async () => (await collection.distinct('n')).length),
      estimatedDocumentCount: {
        ...reads(async () => (await failure(collection.estimatedDocumentCount())).code === 263),
        dooms: true,
      },
      createIndex: { ...reads(() => refusal(() => collection.createIndex({ n: 1 }))), dooms: true },
      dropIndex: reads(() => refusal(() => collection.dropIndex('n_1'))),
      insertOne: writes(() => collection.insertOne({ _id: 3 })),
      insertMany: writes(() => collection.insertMany([{ _id: 3 }])),
      updateOne: writes(async () => (await collection.updateOne(OWN, { $set: { n: 8 } })).matchedCount),
      updateMany: writes(async () => (await collection.updateMany(OWN, { $set: { n: 8 } })).matchedCount),
      replaceOne: writes(async () => (await collection.replaceOne(OWN, { n: 8 })).matchedCount),
      deleteOne: writes(async () => (await collection.deleteOne(OWN)).deletedCount),
      deleteMany: writes(async () => (await collection.deleteMany(OWN)).deletedCount),
      findOneAndUpdate: writes(() => collection.findOneAndUpdate(OWN, { $set: { n: 8 } })),
      findOneAndReplace: writes(() => collection.findOneAndReplace(OWN, { n: 8 })),
      findOneAndDelete: writes(() => collection.findOneAndDelete(OWN)),
      bulkWrite: writes(async () => (await collection.bulkWrite([{ deleteOne: { filter: OWN } }])).deletedCount),
    },
  },
  'db.files()': {
    members: Object.getPrototypeOf(files),
    // Indexes are made outside any transaction.
    exempt: ['createIndexes'],
    probes: {
      upload: writes(() => files.upload('other', Buffer.from('x'))),
      download: reads(() => first(files.download('own'))),
      find: reads(async () => (await files.find('own')).length),
      rename: writes(() => files.rename('own', 'other').then(() => true)),
      delete: writes(() => files.delete('own').then(() => true)),
      sweep: reads(() => refusal(() => files.sweep())),
    },
  },
  'db.outbox': {
    members: Object.getPrototypeOf(DB.outbox),
    // A worker outlives any transaction, and runs outside the one that started it.
    exempt: ['consume'],
    probes: {
      publish: writes(() => DB.outbox.publish('topic', 1)),
      stats: reads(async () => (await DB.outbox.stats())[0]?.parked),
      parked: reads(async () => (await DB.outbox.parked()).length),
      redrive: writes(() => DB.outbox.redrive({ topic: 'topic' })),
      discard: writes(() => DB.outbox.discard({ topic: 'topic' })),
    },
  },
  Database: {
    members: Database.prototype,
    // These give handles, or set the scope up. Their own tests are elsewhere.
    exempt: [
      ...[
        'client',
        'name',
        'currentTransaction',
        'repository',
        'collection',
        'files',
        'migrations',
        'diffIndexes',
        'close',
      ],
      ...[
        'transaction',
        'beginTransaction',
        'commit',
        'rollback',
        'afterCommit',
        'afterRollback',
        'outside',
        'bind',
        'startSession',
      ],
    ],
    probes: {
      command: writes(async () => (await DB.command({ delete: 'items', deletes: [{ q: OWN, limit: 1 }] })).n),
      native: writes(() =>
        DB.native(
          async (session) =>
            (await DB.client.db(DB.name).collection<any>('items').deleteOne(OWN, { session })).deletedCount,
        ),
      ),
      within: reads(() => DB.within({ readPreference: 'secondary' }, own)),
      lock: reads(
        async () => (
          await DB.lock('name'),
          (await failure(DB.transaction(() => DB.lock('name'), { propagation: 'requires_new' }))).code ===
            'BLOCKED_BY_PARENT'
        ),
      ),
      withSession: reads(() => DB.withSession(own)),
      syncIndexes: reads(() => refusal(() => DB.syncIndexes())),
    },
  },
};

async function everything(read: (name: string) => Promise<unknown[]>) {
  const names = (await raw.listCollections().toArray()).map(({ name }) => name).sort();
  return (await Promise.all(names.map(read))).flat();
}

describe.each(Object.entries(surfaces))('in a transaction, %s', (_, { members, exempt, probes }) => {
  it('has a probe for every method', () => {
    const names = Object.getOwnPropertyNames(members).filter(
      (name) => !['constructor', 'prototype', 'length'].includes(name),
    );
    const methods = typeof members === 'function' ? names.filter((name) => name !== 'name') : names;
    expect([...Object.keys(probes), ...exempt].sort()).toEqual(methods.sort());
  });

  it.each(Object.entries<{ probe: () => Promise<unknown>; writes: boolean; dooms?: boolean }>(probes))(
    '%s sees its writes and rolls back with it',
    async (_, { probe, writes, dooms }) => {
      await DB.transaction(async () => {
        await Item.insertMany([
          { _id: 1, n: 7, parentId: 1 },
          { _id: 2, deletedAt: new Date() },
        ]);
        await files.upload('own', Buffer.from('x'));
        await DB.outbox.publish('topic', 0);
        await DB.collection('tacit_outbox').updateMany({}, { $set: { state: 'parked' } });
        const inside = () => everything((name) => DB.collection(name).find().toArray());
        const before = await inside();

        expect(await probe()).toBeTruthy();

        if (writes) expect(await inside()).not.toEqual(before);
        else if (!dooms) expect(await inside()).toEqual(before);
        await DB.rollback();
      });
      expect(await everything((name) => raw.collection(name).find().toArray())).toEqual([]);
    },
  );
});
