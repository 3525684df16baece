import {
  ALL_TENANTS,
  BelongsTo,
  BelongsToMany,
  DB,
  DeletedAt,
  Entity,
  Field,
  fromDocument,
  HasMany,
  HasOne,
  Id,
  increment,
  load,
  Model,
  type Ref,
  type Repository,
  type Tenant,
  TenantId,
  toDocument,
  trusted,
} from 'tacit-odm';
import { describe, expect, it } from 'vitest';
import { failure, useDatabase } from '../../support/harness.js';
import { publicMethods } from '../../support/surfaces.js';

@Entity('items')
class Item extends Model<number> {
  @Id(Number) override _id!: number;
  @TenantId(String) org!: string;
  @Field(Number) n = 0;
  @Field(String, { unique: true, optional: true }) name?: string;
  @Field(Number, { optional: true }) parentId?: number;
  @Field([Number]) peerIds: number[] = [];
  @BelongsTo(() => Item, 'parentId') parent?: Ref<Item>;
  @BelongsToMany(() => Item, 'peerIds') peers?: Ref<Item[]>;
  @HasOne(() => Item, 'parentId') child?: Ref<Item>;
  @HasMany(() => Item, 'parentId') children?: Ref<Item[]>;
  @DeletedAt() deletedAt?: Date | null;
}

const { raw, stored } = useDatabase({ models: [Item] });
const deletedAt = new Date(0);
/** They come first in every order, hold the extremes, and refer to A's, as A's refer to them. */
const OF_B = [
  { _id: 1, org: 'b', n: -50, name: 'same', parentId: 11, peerIds: [] },
  { _id: 2, org: 'b', n: 90, parentId: 11, peerIds: [] },
  { _id: 3, org: 'b', n: 0, peerIds: [], deletedAt },
];
const OF_A = [
  { _id: 11, org: 'a', n: 7, name: 'same', parentId: 1, peerIds: [1, 12] },
  { _id: 12, org: 'a', n: 8, peerIds: [] },
  { _id: 13, org: 'a', n: 0, peerIds: [], deletedAt },
];

type Work = (instance: Item) => unknown;

interface Probe {
  /**
   * `matches` would reach B's documents if it were not confined. `inserts` makes the document 20. `takes` is given an
   * instance.
   */
  readonly kind: 'matches' | 'inserts' | 'takes';
  readonly work: Work;
}

const matches = (work: Work): Probe => ({ kind: 'matches', work });
const inserts = (work: Work): Probe => ({ kind: 'inserts', work });
const takes = (work: Work): Probe => ({ kind: 'takes', work });
const as = <Result>(tenant: Tenant, fn: () => Result) => DB.within({ tenant }, fn);
const fresh = () => Object.assign(new Item(), { _id: 20 });
const edit = (item: Item) => Object.assign(item, { n: 99 });
const NEW = { _id: 20 };
const UPSERT = { upsert: true };
const BY_ID = { sort: { _id: 1 } } as const;

async function all(items: AsyncIterable<unknown>) {
  const list = [];
  for await (const item of items) list.push(item);
  return list;
}

/** The first event after a write to B's first document, if there is one, and then to A's. */
async function watched(changes: ReturnType<Repository<Item>['watch']>) {
  await changes.ready;
  for (const _id of [1, 11]) await raw.collection<any>('items').updateOne({ _id }, { $set: { n: 99 } });
  await raw.collection<any>('items').updateOne({ _id: 1 }, { $set: { n: OF_B[0]!.n } });
  const { value } = await changes.next();
  await changes.close();
  return value.documentKey;
}

const orElse = (code: string) => (error: any) => (error.code === code ? code : Promise.reject(error));

function modelProbes(items: Pick<Repository<Item>, Exclude<keyof typeof Item & keyof Repository<Item>, 'prototype'>>) {
  return {
    find: [matches(() => items.find(trusted({ $or: [{ org: 'b' }, { n: 7 }] }), BY_ID))],
    findOne: [matches(() => items.findOne({}, BY_ID))],
    findById: [matches(() => items.findById(1)), matches(() => items.findById(3, { withDeleted: true }))],
    count: [matches(() => items.count())],
    exists: [matches(() => items.exists({ org: 'b' }))],
    distinct: [matches(() => items.distinct('n'))],
    aggregate: [matches(() => items.aggregate([{ $unionWith: 'items' }, { $count: 'n' }]))],
    aggregateStream: [matches(() => all(items.aggregateStream([{ $sort: { _id: 1 } }])))],
    query: [matches(() => items.query().count())],
    where: [matches(() => items.where('org', '!=', 'a').count())],
    within: [matches(() => items.within({ collection: 'items', readConcern: 'local' }).count())],
    watch: [matches(() => watched(items.watch()))],
    create: [inserts(() => items.create(NEW))],
    insertMany: [inserts(() => items.insertMany([NEW]))],
    findOrCreate: [
      inserts(() => items.findOrCreate(NEW)),
      matches(() => items.findOrCreate({ name: 'same' }).catch(orElse('INVALID_FILTER'))),
    ],
    saveAll: [inserts(() => items.saveAll([fresh()])), takes((item) => items.saveAll([edit(item)]))],
    updateOne: [
      matches(() => items.updateOne({ _id: 1 }, { n: 99 })),
      inserts(() => items.updateOne(NEW, { n: 1 }, UPSERT)),
    ],
    updateMany: [
      matches(() => items.updateMany({}, trusted([{ $set: { n: 99 } }]))),
      inserts(() => items.updateMany(NEW, { $inc: { n: 1 } }, UPSERT)),
    ],
    replaceOne: [
      matches(() => items.replaceOne({ _id: 1 }, { n: 99 })),
      inserts(() => items.replaceOne(NEW, {}, UPSERT)),
    ],
    deleteOne: [matches(() => items.deleteOne({ _id: 1 }))],
    deleteMany: [matches(() => items.deleteMany({}, { force: true, withDeleted: true }))],
    findOneAndUpdate: [
      matches(() => items.findOneAndUpdate({}, { n: 99 }, BY_ID)),
      inserts(() => items.findOneAndUpdate(NEW, { n: 1 }, UPSERT)),
    ],
    findOneAndReplace: [
      matches(() => items.findOneAndReplace({}, { n: 99 }, BY_ID)),
      inserts(() => items.findOneAndReplace(NEW, {}, UPSERT)),
    ],
    findOneAndDelete: [matches(() => items.findOneAndDelete({}, { ...BY_ID, force: true }))],
    bulkWrite: [
      inserts(() => items.bulkWrite([{ insertOne: { document: NEW } }])),
      matches(() =>
        items.bulkWrite([
          { updateOne: { filter: { _id: 1 }, update: { n: 98 } } },
          { updateMany: { filter: {}, update: { n: 99 } } },
          { replaceOne: { filter: { _id: 2 }, replacement: {} } },
          { deleteOne: { filter: { _id: 1 } } },
          { deleteMany: { filter: {}, force: true } },
        ]),
      ),
    ],
  };
}

const repository = DB.repository(Item);
const query = Item.query().orderBy('_id');
const own = Item.where('_id', 11);
const RELATIONS = ['parent', 'peers', 'child', 'children'] as const;

const surfaces: Record<keyof ReturnType<typeof publicMethods>, { exempt: string[]; probes: Record<string, Probe[]> }> =
  {
    Repository: {
      exempt: ['fromJSON', 'toJSON'],
      probes: {
        ...modelProbes(repository),
        save: [inserts(() => repository.save(fresh())), takes((item) => repository.save(edit(item)))],
        delete: [takes((item) => repository.delete(item))],
        restore: [takes((item) => repository.restore(item))],
        reload: [takes((item) => repository.reload(item))],
      },
    },
    'the statics of Model': { exempt: ['fromJSON'], probes: modelProbes(Item) },
    Model: {
      exempt: ['toJSON'],
      probes: {
        save: [inserts(() => fresh().save()), takes((item) => edit(item).save())],
        delete: [takes((item) => item.delete({ force: true }))],
        restore: [takes((item) => item.restore())],
        reload: [takes((item) => item.reload())],
      },
    },
    Query: {
      exempt: [],
      probes: {
        where: [matches(() => query.where('org', 'b').all())],
        orWhere: [matches(() => own.orWhere('org', 'b').count())],
        orderBy: [matches(() => Item.query().orderBy('n', 'desc').first())],
        skip: [matches(() => query.skip(1).all())],
        limit: [matches(() => query.limit(1).all())],
        select: [matches(() => query.select('n').all())],
        include: [
          ...RELATIONS.map((path) => matches(() => own.include(path).all())),
          matches(() => own.include('children', (children) => children.orderBy('n').limit(1)).all()),
        ],
        withCount: [matches(() => own.withCount('children').all()), matches(() => own.withCount('peers').all())],
        lockForUpdate: [matches(() => DB.transaction(() => query.lockForUpdate().all()))],
        skipInvalid: [matches(() => query.skipInvalid(() => undefined).all())],
        withDeleted: [matches(() => query.withDeleted().all())],
        options: [matches(() => query.options({ collation: { locale: 'en' }, hint: '_id_' }).all())],
        apply: [matches(() => query.apply((scope) => scope.orWhere('org', 'b').orWhere('n', 7)).all())],
        first: [matches(() => query.first())],
        firstOrFail: [matches(() => query.firstOrFail())],
        findOrFail: [matches(() => query.findOrFail(1).catch(orElse('NOT_FOUND')))],
        all: [matches(() => query.all())],
        count: [matches(() => query.count())],
        exists: [matches(() => query.where('n', 90).exists())],
        distinct: [matches(() => query.distinct('n'))],
        sum: [matches(() => query.sum('n'))],
        avg: [matches(() => query.avg('n'))],
        min: [matches(() => query.min('n'))],
        max: [matches(() => query.max('n'))],
        stream: [matches(() => all(query.stream()))],
        page: [
          matches(async () => {
            const { next } = await as(ALL_TENANTS, () =>
              Item.where('_id', '>', 10).orderBy('_id', 'desc').page({ size: 1 }),
            );
            return (await Item.query().orderBy('_id', 'desc').page({ size: 9, after: next })).items;
          }),
        ],
        paginate: [matches(() => query.paginate({ size: 1 }))],
        explain: [matches(async () => (await query.explain('executionStats')).executionStats.nReturned)],
        update: [matches(() => query.update({ n: 99 }))],
        delete: [matches(() => query.delete())],
        restore: [matches(() => query.restore())],
      },
    },
    'the functions': {
      // These neither read nor write the database.
      exempt: ['changesOf', 'fill', 'isModified', 'isNew', 'mapOf', 'toDocument', 'trusted', 'wasCreated'],
      probes: {
        fromDocument: [
          takes((item) => fromDocument(Item, toDocument(item)).reload()),
          matches(() =>
            fromDocument(Item, { ...OF_B[0], org: 'a' })
              .reload()
              .catch(orElse('NOT_FOUND')),
          ),
        ],
        increment: [takes((item) => increment(item, 'n'))],
        load: [
          takes((item) => load([item], 'parent')),
          matches(async () => load(await own.firstOrFail(), ...RELATIONS)),
        ],
      },
    },
  };

async function seed(documents: readonly object[]) {
  await raw.collection('items').deleteMany({});
  await raw.collection('items').insertMany([...documents]);
}

/** What a probe gives and leaves behind. The time of a delete differs from run to run. */
async function outcomeOf(tenant: Tenant, work: Work, documents: readonly object[]) {
  await seed(documents);
  const result = await as(tenant, () => work(undefined as never));
  const text = (value: unknown) => JSON.stringify(value, (key, inner) => (key === 'deletedAt' ? !!inner : inner));
  return { result: text(result), a: text(await stored('items', { org: 'a' })), b: await stored('items', { org: 'b' }) };
}

const CHECKS = {
  async matches(work: Work) {
    const confined = await outcomeOf('a', work, [...OF_B, ...OF_A]);
    expect(confined).toEqual({ ...(await outcomeOf('a', work, OF_A)), b: OF_B });
    // Or the probe could not have shown a leak.
    expect(await outcomeOf(ALL_TENANTS, work, [...OF_B, ...OF_A])).not.toEqual(confined);
    return undefined;
  },
  async inserts(work: Work) {
    expect((await outcomeOf('a', work, OF_B)).b).toEqual(OF_B);
    expect(await stored('items', NEW)).toMatchObject([{ org: 'a' }]);
    return undefined;
  },
  async takes(work: Work) {
    await seed([...OF_B, ...OF_A]);
    const [theirs, ours] = await as(ALL_TENANTS, () => Item.where('name', 'same').orderBy('org', 'desc').all());
    expect((await failure(as('a', () => work(theirs!)))).code).toBe('WRONG_TENANT');
    await as('a', () => work(ours!));
    expect(await stored('items', { org: 'b' })).toEqual(OF_B);
    return ours;
  },
};

describe.each(Object.entries(surfaces))('as one tenant, %s', (surface, { exempt, probes }) => {
  it('has a probe for every method', () => {
    expect([...Object.keys(probes), ...exempt].sort()).toEqual(publicMethods(query)[surface as keyof typeof surfaces]);
  });

  it.each(Object.entries(probes))(
    "%s neither sees nor changes another's documents, and needs a tenant",
    async (_, list) => {
      for (const { kind, work } of list) {
        const instance = await CHECKS[kind](work);
        expect((await failure(async () => await work(instance!))).code).toBe('NO_TENANT');
      }
    },
  );
});
