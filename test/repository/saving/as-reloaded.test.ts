import { randomUUID } from 'node:crypto';
import { Decimal128, ObjectId } from 'mongodb';
import { BelongsTo, BelongsToMany, DB, Embedded, Entity, Field, HasMany, Model, type Ref, Version } from 'tacit-odm';
import { describe, expect, it } from 'vitest';
import { failure, useDatabase } from '../../support/harness.js';

@Entity('people')
class Person extends Model {
  @Field(String) name!: string;
  @HasMany(() => Job, 'ownerId') jobs?: Ref<Job[]>;
}

@Embedded()
class Task {
  @Field(String, { optional: true }) doerId?: string;
  @BelongsTo(() => Person, 'doerId') doer?: Ref<Person | null>;
}

@Entity('jobs')
class Job extends Model {
  @Field(ObjectId, { optional: true }) ownerId?: ObjectId;
  @BelongsTo(() => Person, 'ownerId') owner?: Ref<Person | null>;
  @Field([ObjectId]) watcherIds: ObjectId[] = [];
  @BelongsToMany(() => Person, 'watcherIds') watchers?: Ref<Person[]>;
  @Field([ObjectId]) helperIds: ObjectId[] = [];
  @BelongsToMany(() => Person, 'helperIds') helpers: Ref<Person[]> = [];
  @Field([() => Task]) tasks: Task[] = [];
}

@Embedded()
class Entry {
  @Field(String) text = '';
  @Field(String) key: string = randomUUID();
}

@Entity('feeds')
class Feed extends Model {
  @Field(String) title = 'untitled';
  @Field(String) shareKey: string = randomUUID();
  @Field([() => Entry]) entries: Entry[] = [];
  @Field(Number, { optional: true }) limit?: number = 10;
  @Field(Number, { optional: true, nullable: true }) days?: number | null = 30;
  @Version() version!: number;
}

@Entity('visits')
class Visit extends Model {
  @Field(Number) at = Date.now();
}

@Embedded()
class Row {
  @Field(ObjectId) _id = new ObjectId();
  @Field(Number) count!: number;
}

@Entity('sheets')
class Sheet extends Model {
  @Field([() => Row]) rows: Row[] = [];
}

@Entity('offers')
class Offer extends Model {
  @Field(Object) terms!: { price: unknown; steps: unknown[] };
}

const { raw, sent, stored, fail } = useDatabase({
  models: [Person, Job, Feed, Visit, Sheet, Offer],
  writeConcern: { w: 1 },
});
const people = async () => (await Person.insertMany([{ name: 'ida' }, { name: 'joe' }])) as [Person, Person];
const job = () => Job.query().include('owner', 'watchers', 'tasks.doer').firstOrFail();
const feed = () => Feed.query().firstOrFail();
const issuesOf = async (work: Promise<unknown>) => (await failure(work)).issues;

describe('an assigned relation', () => {
  it('sets its key: on a new, a loaded and an embedded instance, and to nothing', async () => {
    const [ida, joe] = await people();
    await Object.assign(new Job(), { owner: ida, tasks: [new Task()] }).save();
    const loaded = await job();
    expect(loaded.owner!.name).toBe('ida');
    loaded.owner = loaded.tasks[0]!.doer = joe;
    await loaded.save();
    expect(await stored('jobs')).toMatchObject([{ ownerId: joe._id, tasks: [{ doerId: joe._id.toHexString() }] }]);
    loaded.owner = null;
    await loaded.save();
    expect((await job()).owner).toBeNull();
  });

  it('appends to its keys as a merge, and keeps the keys of documents that it did not show', async () => {
    const [ida, joe] = await people();
    const missing = new ObjectId();
    await Job.create({ watcherIds: [missing] });
    const [a, b] = [await job(), await job()];
    a.watchers.push(ida);
    b.watchers.push(joe);
    await a.save();
    await b.save();
    expect(await stored('jobs')).toMatchObject([{ watcherIds: [missing, ida._id, joe._id] }]);
    const last = await job();
    last.watchers.shift();
    await last.save();
    expect(await stored('jobs')).toMatchObject([{ watcherIds: [joe._id, missing] }]);
  });

  it("is not what an initialiser's empty list is", async () => {
    const [ida, joe] = await people();
    await Job.create({ helperIds: [ida._id] });
    const loaded = await job();
    await loaded.save();
    loaded.helpers.push(joe);
    await loaded.save();
    expect(await stored('jobs')).toMatchObject([{ helperIds: [ida._id, joe._id] }]);
  });

  it('is refused if it has no id, disagrees with an assigned key, or is stored on the other side', async () => {
    const [ida, joe] = await people();
    await Job.create({ ownerId: ida._id });
    const refused = (message: RegExp, path = 'owner') => [{ path, message: expect.stringMatching(message) }];
    expect(await issuesOf(Object.assign(await job(), { owner: new Person() }).save())).toEqual(
      refused(/save that first/),
    );
    expect(await issuesOf(Object.assign(await job(), { owner: joe, ownerId: new ObjectId() }).save())).toEqual(
      refused(/disagree/),
    );
    const owner = await Person.where('name', 'ida').include('jobs').firstOrFail();
    joe.jobs = [owner.jobs.pop()!];
    for (const person of [owner, joe]) expect(await issuesOf(person.save())).toEqual(refused(/ownerId/, 'jobs'));
  });

  it('is stored by a retry, and dropped by a reload', async () => {
    const [ida, joe] = await people();
    await Job.create({ ownerId: ida._id });
    const loaded = await job();
    await fail('commitTransaction', 251);
    await DB.transaction(() => Object.assign(loaded, { owner: joe }).save(), { using: [loaded] });
    loaded.owner = ida;
    await (await loaded.reload()).save();
    expect((await job()).owner!.name).toBe('joe');
  });
});

describe.each([
  ['outside a transaction', (work: () => Promise<unknown>) => work()],
  ['in a transaction', (work: () => Promise<unknown>) => DB.transaction(work)],
])('%s, a has-many that shows what is stored is accepted', (_, run) => {
  const edits: [string, (owner: Person) => Promise<Job[]>][] = [
    ['after a delete by filter', ({ _id }) => Job.deleteMany({ ownerId: _id }).then(() => [])],
    [
      'after a move through another instance',
      async ({ _id }) => {
        await Object.assign(await job(), { owner: null }).save();
        return Job.find({ ownerId: _id });
      },
    ],
    [
      'with instances that lack their key',
      async ({ _id }) => {
        await Job.create({ ownerId: _id });
        return Job.find({ ownerId: _id }, { projection: { tasks: 1 } });
      },
    ],
  ];

  it.each(edits)('%s', async (_, edit) => {
    const [ida] = await people();
    await Job.create({ ownerId: ida._id });
    await run(async () => {
      const owner = await Person.where('name', 'ida').include('jobs').firstOrFail();
      await Object.assign(owner, { jobs: await edit(owner), name: 'ada' }).save();
      sent();
      await owner.save();
      expect(sent()).toEqual([]);
    });
    expect(await stored('people')).toMatchObject([{ name: 'ada' }, { name: 'joe' }]);
  });
});

it('a free-form value is stored when only its decimal type or digits change', async () => {
  const offer = await Offer.create({ terms: { price: 10, steps: [10, 2] } });
  for (const price of [new Decimal128('10'), new Decimal128('10.00'), 10]) {
    offer.terms.price = offer.terms.steps[0] = price;
    await offer.save();
    expect((await Offer.query().firstOrFail()).terms).toEqual({ price, steps: [price, 2] });
  }
});

it('an assigned key wins over the loaded relation, which the save drops', async () => {
  const [ida, joe] = await people();
  await Job.create({ ownerId: ida._id });
  const loaded = await Object.assign(await job(), { ownerId: joe._id }).save();
  expect([loaded.owner, (await job()).owner!.name]).toEqual([undefined, 'joe']);
});

describe('a cleared field that has a default', () => {
  const sources = [
    ['a new', async () => new Feed()],
    ['a stored', () => Feed.create({})],
    ['an old', () => raw.collection('feeds').insertOne({}).then(feed)],
  ] as const;

  it.each(sources)('stays cleared as a null on %s document, or is refused if it is not nullable', async (_, get) => {
    const cleared = await Object.assign(await get(), { days: undefined }).save();
    expect([cleared.days, (await feed()).days]).toEqual([null, null]);
    cleared.limit = undefined;
    expect(await issuesOf(cleared.save())).toEqual([{ path: 'limit', message: expect.stringContaining('nullable') }]);
  });
});

describe('a default that differs each time', () => {
  it('is stored by the next save, at any depth, without the constant ones and without a new version', async () => {
    await raw.collection('feeds').insertOne({ entries: [{}], version: 1 });
    const old = await (await feed()).save();
    expect(await stored('feeds')).toEqual([
      { _id: old._id, entries: [{ key: old.entries[0]!.key }], shareKey: old.shareKey, version: 1 },
    ]);
    sent();
    await old.save();
    expect(sent()).toEqual([]);
  });

  it('gives way to the writer that was first, and the instance shows that value', async () => {
    await raw.collection('feeds').insertOne({ entries: [{}] });
    const [a, b] = [await feed(), await feed()];
    await a.save();
    await Object.assign(b, { title: 'b' }).save();
    expect(b).toEqual(await feed());
    expect([b.shareKey, b.entries]).toEqual([a.shareKey, a.entries]);
  });

  it('may be the time, however soon the save follows the load', async () => {
    await raw.collection('visits').insertOne({});
    const visit = await (await Visit.query().firstOrFail()).save();
    expect(await stored('visits')).toMatchObject([{ at: visit.at }]);
  });
});

it('old elements show the ids that another writer has stored first, and can be edited again', async () => {
  await raw.collection('sheets').insertOne({ rows: [{ count: 1 }, { count: 2 }] });
  const sheet = () => Sheet.query().firstOrFail();
  const [first, second] = [await sheet(), await sheet()];
  await first.save();
  second.rows[1]!.count = 3;
  await second.save();
  expect(second.rows).toEqual((await sheet()).rows);
  second.rows[0]!.count = 4;
  await second.save();
  const [one, two] = first.rows.map(({ _id }) => _id);
  expect(await stored('sheets')).toMatchObject([
    {
      rows: [
        { _id: one, count: 4 },
        { _id: two, count: 3 },
      ],
    },
  ]);
});
