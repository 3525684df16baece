import {
  BelongsTo,
  DB,
  DeletedAt,
  Entity,
  Field,
  fill,
  fromDocument,
  Id,
  increment,
  Model,
  type Ref,
  type Repository,
  trusted,
} from 'tacit-odm';
import { describe, expect, it } from 'vitest';
import { failure, useDatabase } from '../../support/harness.js';
import { publicMethods } from '../../support/surfaces.js';

@Entity('nodes')
class Node extends Model<number> {
  @Id(Number) override _id!: number;
  @Field(Number, { optional: true, name: 'up' }) parentId?: number;
  @BelongsTo(() => Node, 'parentId', { onDelete: 'cascade' }) parent?: Ref<Node>;
  @Field(Number, { optional: true }) ownerId?: number;
  @BelongsTo(() => Node, 'ownerId', { onDelete: 'restrict' }) owner?: Ref<Node>;
  @Field(Number, { nullable: true }) friendId: number | null = null;
  @BelongsTo(() => Node, 'friendId', { onDelete: 'nullify' }) friend?: Ref<Node>;
  @Field(Number, { optional: true }) spare?: number;
  @DeletedAt() deletedAt?: Date | null;
}

const { raw, stored, name: database } = useDatabase({ models: [Node] });
const deletedAt = new Date(0);
/** 1 has a child, a grandchild and a friend. 5 is an owner. 8 is the soft-deleted child of the soft-deleted 7. */
const NODES = [
  { _id: 1 },
  { _id: 2, up: 1, spare: 99 },
  { _id: 3, up: 2 },
  { _id: 4, friendId: 1 },
  { _id: 5 },
  { _id: 6, ownerId: 5 },
  { _id: 7, deletedAt },
  { _id: 8, up: 7, deletedAt: new Date(1) },
];

/** `orphans` would leave a key with no parent. `deletes` is given the id to delete. `refused` cannot be checked. */
type Probe = readonly ['orphans' | 'deletes' | 'refused', (_id: number) => Promise<unknown>];

const orphans = (work: () => Promise<unknown>): Probe => ['orphans', work];
const deletes = (work: Probe[1]): Probe => ['deletes', work];
const refused = (work: () => Promise<unknown>): Probe => ['refused', work];
const node = async (_id: number) => (await Node.findById(_id, { withDeleted: true }))!;
const changed = async (_id: number, values: Partial<Node>) => Object.assign(await node(_id), values);
const CHILD = { _id: 2 };
const NEW = { _id: 20 };
const LOST = { parentId: 99 };
const ORPHAN = { ...NEW, ...LOST };
const UPSERT = { upsert: true };
const FORCE = { force: true };

/** The ways in which an update can store a key, delete a parent and restore a child. */
function updates(update: (filter: any, change: any, options?: any) => Promise<unknown>): Probe[] {
  const changes = [
    LOST,
    { ownerId: 7 },
    { $inc: { parentId: 98 } },
    { $mul: { parentId: 99 } },
    { $max: { parentId: 99 } },
    { $rename: { spare: 'parentId' } },
    trusted([{ $set: { parentId: '$spare' } }]),
    trusted([{ $replaceWith: { up: 99, friendId: null } }]),
  ];
  return [
    ...changes.map((change) => orphans(() => update(CHILD, change))),
    orphans(() => update({ _id: 8 }, { deletedAt: null }, { withDeleted: true })),
    deletes((_id) => update({ _id }, { deletedAt })),
    deletes((_id) => update({ _id }, { $currentDate: { deletedAt: true } })),
  ];
}

function upserts(update: (filter: any, change: any, options?: any) => Promise<unknown>): Probe[] {
  return [
    ...updates(update),
    orphans(() => update(NEW, LOST, UPSERT)),
    orphans(() => update(NEW, { $setOnInsert: LOST }, UPSERT)),
    orphans(() => update(ORPHAN, { spare: 1 }, UPSERT)),
  ];
}

function replacements(replace: (filter: any, document: any, options?: any) => Promise<unknown>): Probe[] {
  return [
    orphans(() => replace(CHILD, LOST)),
    orphans(() => replace(NEW, LOST, UPSERT)),
    deletes((_id) => replace({ _id }, { deletedAt })),
  ];
}

function removals(remove: (filter: any, options?: any) => Promise<unknown>): Probe[] {
  return [deletes((_id) => remove({ _id })), deletes((_id) => remove({ _id: trusted({ $in: [_id] }) }, FORCE))];
}

function saves(save: (instance: Node) => Promise<unknown>): Probe[] {
  return [
    orphans(() => save(Object.assign(new Node(), ORPHAN))),
    orphans(async () => save(await changed(2, LOST))),
    orphans(async () => save(await changed(2, { parent: await node(7) }))),
    orphans(async () => save(await changed(8, { deletedAt: null }))),
    deletes(async (_id) => save(await changed(_id, { deletedAt }))),
  ];
}

function modelProbes(nodes: Pick<Repository<Node>, Exclude<keyof typeof Node & keyof Repository<Node>, 'prototype'>>) {
  const bulk = (name: string, body: object) =>
    nodes.bulkWrite([{ updateOne: { filter: { _id: 99 }, update: { spare: 1 } } }, { [name]: body } as never]);
  return {
    aggregate: [refused(() => nodes.aggregate([{ $out: 'nodes' }]))],
    aggregateStream: [refused(() => nodes.aggregateStream([{ $merge: { into: 'nodes' } }]).next())],
    within: [orphans(() => nodes.within({ database, collection: 'nodes' }).create(ORPHAN))],
    create: [orphans(() => nodes.create(ORPHAN))],
    insertMany: [orphans(() => nodes.insertMany([{ _id: 21 }, ORPHAN], { ordered: false }))],
    findOrCreate: [orphans(() => nodes.findOrCreate(NEW, LOST))],
    saveAll: saves((instance) => nodes.saveAll([instance])),
    updateOne: upserts((...args) => nodes.updateOne(...args)),
    updateMany: upserts((...args) => nodes.updateMany(...args)),
    findOneAndUpdate: upserts((...args) => nodes.findOneAndUpdate(...args)),
    replaceOne: replacements((...args) => nodes.replaceOne(...args)),
    findOneAndReplace: replacements((...args) => nodes.findOneAndReplace(...args)),
    deleteOne: removals((...args) => nodes.deleteOne(...args)),
    deleteMany: removals((...args) => nodes.deleteMany(...args)),
    findOneAndDelete: removals((...args) => nodes.findOneAndDelete(...args)),
    bulkWrite: [
      orphans(() => bulk('insertOne', { document: ORPHAN })),
      ...upserts((filter, update, options) => bulk('updateMany', { filter, update, ...options })),
      ...replacements((filter, replacement, options) => bulk('replaceOne', { filter, replacement, ...options })),
      ...removals((filter, options) => bulk('deleteOne', { filter, ...options })),
      deletes((_id) => nodes.bulkWrite([{ deleteMany: { filter: { _id }, force: true } }])),
    ],
  };
}

const repository = DB.repository(Node);
const READS = ['find', 'findOne', 'findById', 'count', 'exists', 'distinct', 'query', 'where', 'watch', 'fromJSON'];
/** The statics forward to the repository, so one probe of each shows that they do. */
const firstOfEach = (probes: Record<string, Probe[]>) =>
  Object.fromEntries(Object.entries(probes).map(([name, list]) => [name, list.slice(0, 1)]));

/** `exempt` are the methods that write no document. */
const surfaces: Record<keyof ReturnType<typeof publicMethods>, { exempt: string[]; probes: Record<string, Probe[]> }> =
  {
    Repository: {
      exempt: [...READS, 'reload', 'toJSON'],
      probes: {
        ...modelProbes(repository),
        save: saves((instance) => repository.save(instance)),
        delete: [deletes(async (_id) => repository.delete(await node(_id), FORCE))],
        restore: [orphans(async () => repository.restore(await node(8)))],
      },
    },
    'the statics of Model': { exempt: READS, probes: firstOfEach(modelProbes(Node)) },
    Model: {
      exempt: ['reload', 'toJSON'],
      probes: {
        save: saves((instance) => instance.save()),
        delete: [deletes(async (_id) => (await node(_id)).delete())],
        restore: [orphans(async () => (await node(8)).restore())],
      },
    },
    Query: {
      exempt: [
        ...['where', 'orWhere', 'orderBy', 'skip', 'limit', 'select', 'include', 'withCount', 'lockForUpdate'],
        ...['skipInvalid', 'withDeleted', 'options', 'apply', 'first', 'firstOrFail', 'findOrFail', 'all', 'count'],
        ...['exists', 'distinct', 'sum', 'avg', 'min', 'max', 'stream', 'page', 'paginate', 'explain'],
      ],
      probes: {
        update: updates((filter, change) => Node.where(filter).withDeleted().update(change)),
        delete: removals((filter, options) => Node.where(filter).delete(options)),
        restore: [orphans(() => Node.where('_id', 8).restore())],
      },
    },
    'the functions': {
      exempt: ['changesOf', 'isModified', 'isNew', 'load', 'mapOf', 'toDocument', 'trusted', 'wasCreated'],
      probes: {
        fill: [orphans(async () => fill(await node(2), LOST).save())],
        fromDocument: [
          orphans(() => Object.assign(fromDocument(Node, NODES[1]!), LOST).save()),
          deletes((_id) => fromDocument(Node, { _id }).delete()),
        ],
        increment: [refused(async () => increment(await node(2), 'parentId', 98))],
      },
    },
  };

const CHECKS = {
  async orphans(work: Probe[1]) {
    expect((await failure(work(5))).code).toBe('REFERENCE_VIOLATION');
    expect(await stored('nodes')).toEqual(NODES);
  },
  async refused(work: Probe[1]) {
    expect((await failure(work(5))).code).toMatch(/^INVALID_(ARGUMENT|UPDATE)$/);
    expect(await stored('nodes')).toEqual(NODES);
  },
  async deletes(work: Probe[1]) {
    await CHECKS.orphans(work);
    await work(1);
    const isRemoved = (await stored('nodes', { _id: 1 })).length === 0;
    expect(await stored('nodes', { deletedAt: null })).toMatchObject([
      { _id: 4, friendId: isRemoved ? null : 1 },
      { _id: 5 },
      { _id: 6 },
    ]);
    await raw.collection('nodes').deleteMany({});
    await raw.collection<any>('nodes').insertMany(NODES);
  },
};

describe.each(Object.entries(surfaces))('with foreign keys, %s', (surface, { exempt, probes }) => {
  it('has a probe for every method that writes', () => {
    expect([...Object.keys(probes), ...exempt].sort()).toEqual(
      publicMethods(Node.query())[surface as keyof typeof surfaces],
    );
  });

  it.each(Object.entries(probes))('%s makes no orphan', async (_, list) => {
    await raw.collection<any>('nodes').insertMany(NODES);
    for (const [kind, work] of list) await CHECKS[kind](work);
  });
});
