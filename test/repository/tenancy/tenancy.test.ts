import { ObjectId, Timestamp, UUID } from 'mongodb';
import {
  ALL_TENANTS,
  BeforeSave,
  BelongsTo,
  Database,
  DB,
  Embedded,
  Entity,
  Field,
  fromDocument,
  Id,
  Index,
  Model,
  type Ref,
  type Tenant,
  TenantId,
  trusted,
  Variant,
} from 'tacit-odm';
import { describe, expect, it } from 'vitest';
import { failure, useDatabase } from '../../support/harness.js';

@Entity('projects')
@Index({ code: 1 }, { unique: true, sparse: true })
class Project extends Model<number> {
  @Id(Number) override _id!: number;
  @TenantId(String, { name: 'org' }) orgId = '';
  @Field(String, { unique: true, optional: true }) name?: string;
  @Field(String, { optional: true }) code?: string;
  @Field(String, { optional: true }) movesTo?: string;
  @Field(Number, { optional: true }) parentId?: number;

  @BeforeSave() move() {
    if (this.movesTo !== undefined) this.orgId = this.movesTo;
  }
}

@Variant('secret')
class Secret extends Project {}

@Entity('links')
class Link extends Model {
  @Field(Number) projectId!: number;
  @BelongsTo(() => Project, 'projectId') project?: Ref<Project>;
}

const { raw, stored, sent, name: database } = useDatabase({ models: [Project, Link] });
const as = <Result>(tenant: Tenant, fn: () => Result | Promise<Result>) => DB.within({ tenant }, fn);
const codeOf = async (work: Promise<unknown> | (() => Promise<unknown>)) => (await failure(work)).code;
const owners = async () => (await stored('projects')).map(({ _id, org }) => `${String(_id)}${org}`);
const seed = () =>
  raw.collection<any>('projects').insertMany([
    { _id: 1, org: 'a', name: 'x', parentId: 2 },
    { _id: 2, org: 'A', name: 'x', parentId: 1 },
  ]);

describe('the ambient tenant', () => {
  it.each([undefined, null, '', NaN, { $ne: null }, ['a'], true])(
    'cannot be %j, even inside another',
    async (tenant) => {
      expect(await codeOf(as('a', () => as(tenant as never, () => 1)))).toBe('INVALID_ARGUMENT');
    },
  );

  it('outlasts a within that does not name it, and leaves other models alone', async () => {
    await seed();
    expect(await as('a', () => DB.within({ readConcern: 'local' }, () => Project.count()))).toBe(1);
    await Link.create({ projectId: 1 });
    expect(await as('a', () => Link.count())).toBe(1);
  });

  it.each([
    [ObjectId, new ObjectId()],
    [UUID, new UUID()],
    [Number, 7],
    [BigInt, 7n],
  ])('is cast to the type of the field (%#)', async (type, tenant) => {
    @Entity('typed')
    class Typed extends Model {
      @TenantId(type) org: unknown;
    }
    const made = await as(String(tenant), () => Typed.create({}));
    expect(made.org).toEqual(tenant);
    await as(tenant, async () => (await Typed.findById(made._id))!.delete());
    expect(await codeOf(as('no such value', () => Typed.count()))).toBe('INVALID_ARGUMENT');
  });

  it('is that of the terminal for a builder, and that of its making for a stream', async () => {
    await seed();
    const [query, stream] = await as('a', () => [Project.where('name', 'x'), Project.query().stream()] as const);
    expect(await as('A', async () => (await query.firstOrFail())._id)).toBe(2);
    expect(await as('A', async () => (await stream.next()).value._id)).toBe(1);
  });

  it('keeps apart the lookups of several tenants that wait together in one transaction', async () => {
    await seed();
    const tenants = ['a', 'a', 'A', ALL_TENANTS, 'a', 'A'] as const;
    const found = await DB.transaction(() =>
      Promise.all(tenants.map((tenant, index) => as(tenant, () => Project.findById(1 + (index % 2))))),
    );
    expect(found.map((project) => project?._id)).toEqual([1, undefined, undefined, 2, 1, 2]);
  });

  it('is matched exactly under a collation', async () => {
    await seed();
    const collation = { locale: 'en', strength: 2 };
    await as('a', async () => {
      expect(await Project.count({ name: 'X' }, { collation })).toBe(1);
      expect(await Project.where('name', 'X').options({ collation }).count()).toBe(1);
      expect(await Project.aggregate([{ $unionWith: 'projects' }], { collation })).toHaveLength(2);
      await Project.updateOne({ _id: 3, name: 'y' }, { code: 'c' }, { collation, upsert: true });
    });
    expect(await as('.', () => Project.count({}, { collation }))).toBe(0);
    expect(await owners()).toEqual(['1a', '2A', '3a']);
  });

  it('lets racing upserts by a unique key insert once, and an index serve its queries', async () => {
    await as('a', async () => {
      const upsert = (_id: number) =>
        Project.updateOne({ name: 'x' }, { $set: { parentId: 1 }, $setOnInsert: { _id } }, { upsert: true });
      await Promise.all([1, 2, 3, 4].map(upsert));
      await Project.create({ _id: 5, name: 'y' });
      const { executionStats } = await Project.where('name', 'x').explain('executionStats');
      expect(executionStats).toMatchObject({ nReturned: 1, totalDocsExamined: 1 });
    });
  });

  it("is matched exactly under its collection's collation", async () => {
    await raw.createCollection('collated', { collation: { locale: 'en', strength: 2 } });
    const projects = Project.within({ collection: 'collated' });
    await as('acme', () => projects.create({ _id: 1 }));
    await as('ACME', async () => {
      expect([await projects.find(), await projects.findById(1), await projects.aggregate([])]).toEqual([[], null, []]);
      expect((await projects.deleteMany({})).deletedCount).toBe(0);
    });
    expect(await as('acme', () => projects.count())).toBe(1);
  });
});

describe("a document's tenant", () => {
  it('is set by every way of inserting', async () => {
    await as('a', async () => {
      expect((await Project.create({ _id: 1 })).orgId).toBe('a');
      await Secret.insertMany([{ _id: 2, orgId: 'a' }]);
      await Project.fromJSON({ _id: 3, orgId: 'b' }, { allow: ['_id'] }).save();
      await Project.updateOne({ _id: 4, orgId: 'a' }, { name: '4' }, { upsert: true });
      await Secret.updateOne({ _id: 5 }, trusted([{ $set: { name: '5' } }]), { upsert: true });
      await Project.replaceOne({ _id: 6 }, {}, { upsert: true });
      await Project.bulkWrite([{ insertOne: { document: { _id: 7 } } }]);
    });
    expect(await owners()).toEqual(['1a', '2a', '3a', '4a', '5a', '6a', '7a']);
  });

  it.each<[string, () => Promise<unknown>]>([
    ['create', () => Project.create({ _id: 3, orgId: 'b' })],
    ['a hook', () => Project.create({ _id: 3, movesTo: 'b' })],
    ['findOrCreate', () => Project.findOrCreate({ _id: 3, orgId: 'b' })],
    ['an upsert', () => Project.updateOne({ _id: 3, orgId: 'b' }, { name: 'y' }, { upsert: true })],
    ['a replacement', () => Project.replaceOne({ _id: 1 }, { orgId: 'b' })],
    ['bulkWrite', () => Project.bulkWrite([{ insertOne: { document: { _id: 3, orgId: 'b' } } }])],
    ['save', async () => Object.assign((await Project.findById(1))!, { orgId: 'b' }).save()],
    ['a save that unsets it', async () => Object.assign((await Project.findById(1))!, { orgId: undefined }).save()],
  ])('cannot be made another by %s', async (_, write) => {
    await seed();
    expect(await codeOf(as('a', write))).toBe('WRONG_TENANT');
    expect(await owners()).toEqual(['1a', '2A']);
  });

  it.each<any>([
    { orgId: 'b' },
    { $unset: { orgId: true } },
    { $rename: { name: 'orgId' } },
    { $rename: { orgId: 'code' } },
    { $max: { orgId: 'b' } },
    { $setOnInsert: { orgId: 'b' } },
    trusted([{ $set: { orgId: 'b' } }]),
    trusted([{ $set: { org: 'b' } }]),
    trusted([{ $unset: 'org' }]),
  ])('cannot be written by an update (%#)', async (update) => {
    for (const tenant of ['a', ALL_TENANTS] as const) {
      expect(await codeOf(as(tenant, () => Project.updateMany({}, update)))).toBe('INVALID_UPDATE');
    }
  });

  it('outlasts every replacement, under ALL_TENANTS too', async () => {
    await seed();
    await as('a', () => Project.replaceOne({ _id: 1 }, { name: 'y' }));
    await as(ALL_TENANTS, async () => {
      await Project.updateMany({}, trusted([{ $replaceWith: { org: 'b' } }]));
      expect((await Project.replaceOne({ _id: 1 }, { name: 'z' })).matchedCount).toBe(1);
      expect((await Project.replaceOne({ _id: 2 }, { orgId: 'a' })).matchedCount).toBe(0);
      expect(await codeOf(Object.assign((await Project.findById(1))!, { orgId: 'b' }).save())).toBe('WRONG_TENANT');
    });
    expect(await owners()).toEqual(['1a', '2A']);
  });

  it('must be named by an insert under ALL_TENANTS', async () => {
    await as(ALL_TENANTS, async () => {
      const upsert = { upsert: true };
      expect(await codeOf(Project.create({ _id: 1 }))).toBe('NO_TENANT');
      expect(await codeOf(Project.updateOne({ _id: 1 }, { name: 'x' }, upsert))).toBe('NO_TENANT');
      expect(await codeOf(Project.replaceOne({ _id: 1 }, {}, upsert))).toBe('NO_TENANT');
      expect(await codeOf(Project.bulkWrite([{ insertOne: { document: { _id: 1 } } }]))).toBe('NO_TENANT');
      await Project.create({ _id: 1, orgId: 'a' });
      await Project.updateOne({ _id: 2, orgId: 'b' }, { name: 'x' }, upsert);
      await Project.replaceOne({ _id: 3 }, { orgId: 'c' }, upsert);
      await Project.replaceOne({ _id: 4, orgId: 'd' }, {}, upsert);
    });
    expect(await owners()).toEqual(['1a', '2b', '3c', '4d']);
  });

  it('comes off an instance whose insert is rolled back', async () => {
    const project = Object.assign(new Project(), { _id: 1 });
    await as('a', () => DB.transaction(() => project.save().then(() => DB.rollback())));
    await as('b', () => project.save());
    expect(await owners()).toEqual(['1b']);
  });
});

describe('an instance', () => {
  it('of another tenant is refused even if it was loaded in part, or is in using', async () => {
    await seed();
    const theirs = (await as('A', () => Project.findById(2, { projection: { orgId: 0 } })))!;
    sent();
    expect(await codeOf(as('a', () => theirs.delete()))).toBe('WRONG_TENANT');
    expect(await codeOf(as('a', () => DB.transaction(() => 1, { using: [theirs] })))).toBe('WRONG_TENANT');
    expect(sent()).toEqual([]);
    await as(ALL_TENANTS, () => theirs.delete());
    expect(await owners()).toEqual(['1a']);
  });

  it("is not made from another tenant's document, and one that claims the wrong tenant writes nothing", async () => {
    await seed();
    const theirs = { _id: 2, org: 'A' };
    expect(fromDocument(Project, theirs).orgId).toBe('A');
    await as('a', async () => {
      expect(() => fromDocument(Project, theirs)).toThrow(/another tenant/);
      expect(await codeOf(fromDocument(Project, { _id: 2, org: 'a' }).delete())).toBe('NOT_FOUND');
    });
    expect(await owners()).toEqual(['1a', '2A']);
  });

  it('does not write to the document of a tenant that has taken its id', async () => {
    const own = await as('a', () => Project.create({ _id: 1 }));
    await as('a', () => Project.deleteMany({}));
    await as('b', () => Project.create({ _id: 1 }));
    expect(await codeOf(as('a', () => Object.assign(own, { name: 'x' }).save()))).toBe('NOT_FOUND');
    expect(await codeOf(as('a', () => own.delete()))).toBe('NOT_FOUND');
    expect(await stored('projects')).toEqual([{ _id: 1, org: 'b' }]);
  });
});

describe('unique indexes', () => {
  it('are for each tenant, and still leave out documents with no value', async () => {
    await as('a', () => Project.insertMany([{ _id: 1, name: 'x', code: 'c' }, { _id: 2 }, { _id: 3 }]));
    expect((await as('b', () => Project.findOrCreate({ name: 'x' }, { _id: 4, code: 'c' })))._id).toBe(4);
    expect(await codeOf(as('a', () => Project.create({ _id: 5, name: 'x' })))).toBe('DUPLICATE_KEY');
    expect(await codeOf(as('b', () => Project.create({ _id: 5, code: 'c' })))).toBe('DUPLICATE_KEY');
  });
});

describe('a model without tenants', () => {
  const lookup = { from: 'projects', as: 'found' };
  const graph = { ...lookup, startWith: [1, 2], connectFromField: 'parentId', connectToField: '_id' };
  const byKey = { $lookup: { ...lookup, localField: 'none', foreignField: 'none' } };

  it.each([
    ['$lookup by key', [byKey]],
    ['$lookup with a pipeline', [{ $lookup: { ...lookup, pipeline: [{ $project: { name: 1, org: 1 } }] } }]],
    ['$graphLookup', [{ $graphLookup: { ...graph, restrictSearchWithMatch: { name: 'x' } } }]],
    ['$unionWith', [{ $unionWith: 'projects' }]],
    ['$facet', [{ $facet: { inner: [byKey] } }]],
    ['a nested stage', [{ $unionWith: { coll: 'links', pipeline: [{ $graphLookup: graph }] } }]],
  ])("reads only the tenant's documents with %s", async (_, pipeline) => {
    await seed();
    await Link.create({ projectId: 2 });
    const seen = async (tenant: Tenant) =>
      JSON.stringify(await as(tenant, () => Link.aggregate(pipeline))).match(/(?<="org":")\w/g);
    expect(await seen('a')).toEqual(['a']);
    expect(await seen(ALL_TENANTS)).toHaveLength(2);
    expect(await codeOf(Link.aggregate(pipeline))).toBe('NO_TENANT');
  });

  it("includes only the tenant's documents", async () => {
    await seed();
    await Link.create({ projectId: 2 });
    const query = Link.query().include('project');
    expect((await as('a', () => query.firstOrFail())).project).toBeNull();
    expect(await codeOf(query.all())).toBe('NO_TENANT');
  });

  it('is refused what cannot be confined', async () => {
    await seed();
    for (const stage of [
      { $out: 'projects' },
      { $out: { db: database, coll: 'projects' } },
      { $merge: 'projects' },
      { $merge: { into: { db: database, coll: 'projects' } } },
      { $unionWith: { coll: 'projects', pipeline: [{ $collStats: { count: {} } }] } },
    ]) {
      expect((await failure(as('a', () => Link.aggregate([stage])))).message).toMatch(/cannot be confined/);
    }
    expect(await codeOf(as('a', () => Project.aggregate([{ $collStats: { count: {} } }])))).toBe('INVALID_ARGUMENT');
    expect(await owners()).toEqual(['1a', '2A']);
  });
});

describe('a change stream', () => {
  const life = async (_id: number) => {
    await Project.create({ _id });
    await Project.updateOne({ _id }, { name: 'x' });
    await Project.deleteOne({ _id });
  };

  it("gives all of the tenant's events, deletes too, and none of another's", async () => {
    await using changes = await as('a', () => Project.watch({ collation: { locale: 'en', strength: 2 } }));
    await changes.ready;
    await as('A', () => life(2));
    await as('a', () => life(1));
    await as('A', () => Project.create({ _id: 1 }));
    await as('a', () => Project.create({ _id: 3 }));
    const events: any[] = [];
    while (events.length < 4) events.push((await changes.next()).value);
    expect(events.map((event) => [event.operationType, event.documentKey._id])).toEqual([
      ['insert', 1],
      ['update', 1],
      ['delete', 1],
      ['insert', 3],
    ]);
    expect(events.filter((event) => event.fullDocument?.orgId === 'A' || 'fullDocumentBeforeChange' in event)).toEqual(
      [],
    );
  });

  it.each(['update', 'replace'])('shows a raw %s that moves a document to both tenants', async (how) => {
    const options = { fullDocumentBeforeChange: 'whenAvailable' } as const;
    await using from = await as('a', () => Project.watch(options));
    await using to = await as('b', () => Project.watch(options));
    await Promise.all([from.ready, to.ready]);
    await as('a', () => Project.create({ _id: 1 }));
    const projects = raw.collection<any>('projects');
    if (how === 'update') await projects.updateOne({ _id: 1 }, { $set: { org: 'b' } });
    else await projects.replaceOne({ _id: 1 }, { ...(await projects.findOne({ _id: 1 })), org: 'b' });
    await from.next();
    const [left, arrived] = [(await from.next()).value, (await to.next()).value];
    expect(left).toMatchObject({ operationType: 'delete', fullDocumentBeforeChange: { orgId: 'a' } });
    expect(arrived).toMatchObject({ operationType: how, fullDocument: { orgId: 'b' }, fullDocumentBeforeChange: null });
  });

  it('fails at a delete from before pre-images were kept', async () => {
    await DB.within({ database: `${database}_old`, tenant: 'a' }, async () => {
      const { operationTime } = await raw.command({ ping: 1 });
      await life(1);
      await using changes = Project.watch({ startAtOperationTime: new Timestamp(operationTime) });
      expect((await changes.next()).value?.operationType).toBe('insert');
      expect(await codeOf(changes.next())).toBe('HISTORY_LOST');
    });
  });

  it('is refused without pre-images where Tacit may not turn them on', async () => {
    const db = await Database.connect(DB.client, { database: `${database}_unsynced`, sync: false });
    const error = await failure(as('a', () => db.repository(Project).watch().next()));
    expect(error.message).toMatch(/keeps no pre-images.*collMod/);
    await db.close();
  });
});

describe('@TenantId', () => {
  it('is refused where it could not confine a collection', async () => {
    @Entity('plain')
    class Plain extends Model {}
    @Variant('own')
    class OnVariant extends Plain {
      @TenantId(String) org!: string;
    }
    @Embedded()
    class Part {
      @TenantId(String) org!: string;
    }
    @Entity('wholes')
    class Whole extends Model {
      @Field(Part) part!: Part;
    }
    @Entity('lists')
    class Listed extends Model {
      @TenantId([String]) orgs!: string[];
    }
    for (const model of [OnVariant, Whole, Listed]) {
      expect(await codeOf(as('a', () => (model as typeof Plain).count()))).toBe('INVALID_MODEL');
    }
  });
});
