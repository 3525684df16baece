import { Decimal128, MongoClient, ObjectId, UUID } from 'mongodb';
import {
  type ConnectOptions,
  Database,
  DB,
  DeletedAt,
  Embedded,
  Entity,
  Field,
  Index,
  trusted,
  Variant,
} from 'tacit-odm';
import { afterEach, describe, expect, it, onTestFinished, vi } from 'vitest';
import { failure, useDatabase } from '../support/harness.js';
import { serverUri } from '../support/server.js';

@Embedded()
class Venue {
  @Field(String, { name: 'c', index: true }) city = '';
}

@Entity('articles')
@Index({ _id: 1 })
@Index({ author: 1, rank: -1 })
@Index({ slug: 1 }, { unique: true, collation: { locale: 'en', strength: 2 } })
@Index({ rank: 1 }, { name: 'top', partialFilterExpression: { rank: { $gt: 5n }, author: { $exists: true } } })
@Index({ touchedAt: 1 }, { expireAfterSeconds: 3600 })
@Index({ title: 'text', body: 'text' }, { weights: { title: 5 }, default_language: 'german' })
@Index({ slug: 'hashed' })
@Index({ spot: '2dsphere' })
@Index({ '$**': 1 }, { wildcardProjection: { title: 1 } })
class Article {
  @Field(Object, { optional: true }) spot?: object;
  @Field(String, { name: 'a' }) author = '';
  @Field(Number) rank = 0;
  @Field(String) slug!: string;
  @Field(String, { name: 't' }) title = '';
  @Field(String) body = '';
  @Field(Date) touchedAt = new Date();
  @Field(() => Venue) venue = new Venue();
}

const optional = { optional: true, nullable: true, unique: true };

@Entity('members')
class Member {
  @Field(String, optional) email?: string | null;
  @Field(Number, optional) number?: number | null;
  @Field(Date, optional) date?: Date | null;
  @Field(UUID, optional) uuid?: UUID | null;
  @Field(Buffer, optional) bytes?: Buffer | null;
  @Field(ObjectId, optional) otherId?: ObjectId | null;
  @Field(Decimal128, optional) decimal?: Decimal128 | null;
  @DeletedAt() deletedAt?: Date | null;
}

@Variant('guest')
class Guest extends Member {
  @Field(String, { unique: true }) badge!: string;
}

@Variant('speaker')
class Speaker extends Guest {}

@Variant('staff')
class Staff extends Member {
  @Field(String, { unique: true }) badge!: string;
}

const db = useDatabase();
const open: Database[] = [];
afterEach(async () => {
  vi.restoreAllMocks();
  await Promise.all(open.splice(0).map((database) => database.close()));
});

async function connect(models: ConnectOptions['models'], options?: ConnectOptions) {
  const database = await Database.connect(serverUri(), { database: db.name, models, ...options });
  open.push(database);
  return database;
}

const namesIn = async (collection: string) => (await db.raw.collection(collection).indexes()).map(({ name }) => name);

let collections = 0;
/** A model of a new collection, which has the fields `a` and `b`. */
function modelWith(...indexes: Parameters<typeof Index>[]) {
  const name = `scratch${++collections}`;
  @Entity(name)
  class Scratch {
    @Field(String) a = '';
    @Field(String) b = '';
  }
  for (const index of indexes) Index(...index)(Scratch);
  return { models: [Scratch], name, collection: db.raw.collection(name) };
}

describe('connect', () => {
  it('creates every kind of index, which a second connect and diffIndexes find unchanged', async () => {
    await connect([Article, Member]);
    expect(await db.raw.collection('articles').indexes()).toEqual(
      expect.arrayContaining(
        [
          { key: { a: 1, rank: -1 } },
          { key: { slug: 1 }, unique: true, collation: expect.objectContaining({ locale: 'en', strength: 2 }) },
          { name: 'top', partialFilterExpression: { rank: { $gt: 5 }, a: { $exists: true } } },
          { key: { touchedAt: 1 }, expireAfterSeconds: 3600 },
          { weights: { t: 5, body: 1 }, default_language: 'german' },
          { key: { 'venue.c': 1 } },
        ].map((index) => expect.objectContaining(index)),
      ),
    );
    expect(await namesIn('members')).toHaveLength(10);

    const warnings = vi.spyOn(process, 'emitWarning');
    await db.raw.command({ profile: 2 });
    const second = await connect([Article, Member, Guest, Speaker, Staff], { useBigInt64: true, promoteBuffers: true });
    await db.raw.command({ profile: 0 });
    const commands = (await db.stored('system.profile')).map(({ command }) => Object.keys(command)[0]);
    await db.raw.dropCollection('system.profile');
    expect(new Set(commands)).toEqual(new Set(['listIndexes']));
    expect(warnings).not.toHaveBeenCalled();
    expect(await second.diffIndexes()).toEqual([]);
    expect(await second.syncIndexes({ drop: true })).toEqual({ applied: [], remaining: [] });
  });

  it('makes unique indexes that leave out absent values, deleted documents and other variants', async () => {
    const database = await connect([Member]);
    const members = database.repository(Member);
    const [ann] = await members.insertMany([{ email: 'ann' }, {}, {}, { email: null }, { email: null }]);
    expect((await failure(members.create({ email: 'ann' }))).fields).toEqual(['email']);
    await members.delete(ann!);
    await members.create({ email: 'ann' });
    expect((await failure(members.restore(ann!))).code).toBe('DUPLICATE_KEY');

    await database.repository(Guest).create({ badge: 'A' });
    await database.repository(Staff).create({ badge: 'A' });
    expect((await failure(database.repository(Speaker).create({ badge: 'A' }))).fields).toEqual(['badge']);
  });

  it('makes indexes that the queries of their models use', async () => {
    const database = await connect([Article, Member]);
    const planOf = async (query: any) => JSON.stringify((await query.explain()).queryPlanner.winningPlan);
    expect(await planOf(database.repository(Member).where('email', 'ann'))).toContain('email_1');
    expect(await planOf(database.repository(Member).where('uuid', new UUID()))).toContain('uuid_1');
    expect(await planOf(database.repository(Guest).where('badge', 'A'))).toContain('badge_1_guest');
    expect(await planOf(database.repository(Speaker).where('badge', 'A'))).toContain('badge_1_guest');
    await database.repository(Article).create({ slug: 'a', title: 'Haie' });
    expect(await database.repository(Article).count(trusted({ $text: { $search: 'haie' } }))).toBe(1);
  });

  it('creates nothing with sync: false, not even at first use', async () => {
    const { models, name } = modelWith([{ a: 1 }]);
    const database = await connect(models, { sync: false });
    expect(await database.repository(models[0]!).count()).toBe(0);
    expect(await db.raw.listCollections({ name }).toArray()).toEqual([]);
    expect(await database.diffIndexes()).toEqual([{ collection: name, name: 'a_1', key: { a: 1 }, kind: 'missing' }]);
  });

  it('fails if a unique index cannot be had, and shows no value', async () => {
    const { models, collection } = modelWith([{ a: 1 }, { unique: true }]);
    await collection.insertMany([{ a: 'sesame' }, { a: 'sesame' }]);
    const error = await failure(connect(models));
    expect(error).toMatchObject({ code: 'INDEX_CONFLICT', message: expect.not.stringContaining('sesame') });
    expect(error.cause).toBeUndefined();
    await collection.createIndex({ a: 1 });
    expect((await failure(connect(models))).message).toContain('syncIndexes');
  });

  it('warns of another text index, and drops nothing', async () => {
    const { models, name, collection } = modelWith([{ a: 'text' }]);
    await collection.createIndexes([{ key: { b: 'text' } }, { key: { b: 1 } }]);
    const warnings = vi.spyOn(process, 'emitWarning').mockImplementation(() => {});
    await connect(models);
    expect(warnings).toHaveBeenCalledOnce();
    expect(await namesIn(name)).toEqual(['_id_', 'b_text', 'b_1']);
  });
});

describe('a unique field that may be absent', () => {
  const url = { toStored: (value: URL) => value.href, fromStored: (stored: string) => new URL(stored) };

  @Embedded()
  class Plate {
    @Field(String) text = 'a';
  }

  @Entity('sites')
  class Site {
    @Field(url, optional) link?: URL | null;
    @Field(Object, optional) free?: object | null;
    @Field(() => Plate, optional) plate?: Plate | null;
    @Field([url], { unique: true }) mirrors: URL[] = [];
    @Field(String, { ...optional, index: true }) email?: string | null;
  }

  it('can be absent twice, whatever its type, and still serves lookups and a sort that is asked for', async () => {
    const database = await connect([Site]);
    const sites = database.repository(Site);
    const nothing = { link: null, free: null, plate: null, email: null };
    await sites.insertMany([{}, {}, nothing, nothing]);
    const link = new URL('https://example.com');
    for (const values of [{ link }, { free: { a: 1 } }, { plate: new Plate() }, { mirrors: [link] }, { email: 'a' }]) {
      await sites.create(values);
      expect((await failure(sites.create(values))).fields).toEqual(Object.keys(values));
    }
    const raw = db.raw.collection('sites');
    for (const query of [raw.find({ link: link.href }), raw.find().sort('email')]) {
      expect(JSON.stringify((await query.explain()).queryPlanner.winningPlan)).not.toContain('COLLSCAN');
    }
    expect(await database.diffIndexes()).toEqual([]);
  });

  it('gets its index when the ordinary one has the name already', async () => {
    const database = `${db.name}_named`;
    await db.client.db(database).collection('sites').createIndex({ email: 1 });
    const connected = await connect([Site], { database });
    const error = await failure(connected.repository(Site).insertMany([{ email: 'a' }, { email: 'a' }]));
    expect([error.code, await connected.diffIndexes()]).toEqual(['DUPLICATE_KEY', []]);
  });
});

describe("another process's build of a unique index", () => {
  const hang = (mode: string) =>
    db.raw.admin().command({ configureFailPoint: 'hangAfterStartingIndexBuildUnlocked', mode });
  afterEach(() => hang('off'));

  /** Starts the build, and a `connect` that has then had to send `commands` to wait for it. */
  async function connectDuringBuild(values: string[], options: ConnectOptions, commands: string[]) {
    const { models, collection } = modelWith([{ a: 1 }, { unique: true }]);
    await collection.insertMany(values.map((a) => ({ a })));
    await hang('alwaysOn');
    const build = collection.createIndex({ a: 1 }, { unique: true }).catch(() => {});
    await vi.waitFor(async () => expect(await collection.indexes()).toHaveLength(2), { timeout: 15_000 });
    const client = new MongoClient(serverUri(), { monitorCommands: true, ...options });
    onTestFinished(() => client.close());
    const sent: string[] = [];
    client.on('commandStarted', ({ commandName }) => commandName !== 'hello' && sent.push(commandName));
    const connecting = Database.connect(client, { database: db.name, models });
    const early = vi.fn();
    connecting.then(early, early);
    await vi.waitFor(() => expect(sent.slice(0, commands.length)).toEqual(commands), { timeout: 15_000 });
    expect(early).not.toHaveBeenCalled();
    return { models, connecting, finish: () => hang('off').then(() => build) };
  }

  it.each([
    ['', {}, ['listIndexes', 'listIndexes']],
    [
      ' under the strict Stable API',
      { serverApi: { version: '1', strict: true } },
      ['listIndexes', 'listIndexes', 'createIndexes'],
    ],
  ])('is waited for%s', async (_, options, commands) => {
    const { models, connecting, finish } = await connectDuringBuild(['x', 'y'], options as ConnectOptions, commands);
    expect(await (await connect(models, { sync: false })).diffIndexes()).toMatchObject([{ kind: 'missing' }]);
    await finish();
    open.push(await connecting);
    expect((await failure(open.at(-1)!.repository(models[0]!).create({ a: 'x' }))).code).toBe('DUPLICATE_KEY');
  });

  it('fails this process too if it fails', async () => {
    const { connecting, finish } = await connectDuringBuild(['x', 'x'], {}, ['listIndexes', 'listIndexes']);
    await finish();
    expect((await failure(connecting)).code).toBe('INDEX_CONFLICT');
  });
});

describe('a drop through Tacit', () => {
  @Entity('logins')
  class Login {
    @Field(String, { unique: true }) email = 'a';
  }

  it.each([
    ['the database', (database: Database) => database.command({ dropDatabase: 1 })],
    ['the collection', (database: Database) => database.command({ drop: 'logins' })],
    ['the index', (database: Database) => database.collection('logins').dropIndex('email_1')],
  ])('of %s is made good at the next use, on every connection', async (_, drop) => {
    const options = { database: `${db.name}_dropped` };
    const [first, second] = [await connect([Login], options), await connect([Login], options)];
    await second.repository(Login).deleteMany({ email: 'a' });
    await drop(first);
    await second.repository(Login).create({});
    expect((await failure(first.repository(Login).create({}))).code).toBe('DUPLICATE_KEY');
  });
});

describe('diffIndexes', () => {
  const caseless = { locale: 'en', strength: 2 };

  it.each([
    ['a collation that is not declared', {}, { collation: caseless }],
    ['a collation of another strength', { collation: { locale: 'en' } }, { collation: caseless }],
    ['a missing collation', { collation: caseless }, {}],
    ['another partial filter', { partialFilterExpression: { b: 'x' } }, { partialFilterExpression: { b: 'y' } }],
    ['an expiry', {}, { expireAfterSeconds: 60 }],
    ['uniqueness', {}, { unique: true }],
  ])('sees %s as a change', async (_, declared, existing) => {
    const { models, collection } = modelWith([{ a: 1 }, declared]);
    await collection.createIndex({ a: 1 }, existing);
    const database = await connect(models, { sync: false });
    expect(await database.diffIndexes()).toMatchObject([{ name: 'a_1', kind: 'changed' }]);
  });

  it("accepts another name, and a collection's own collation", async () => {
    const { models, name, collection } = modelWith([{ a: 1 }], [{ b: 1 }]);
    await db.raw.createCollection(name, { collation: caseless });
    await collection.createIndex({ a: 1 }, { name: 'legacy' });
    expect(await (await connect(models)).diffIndexes()).toEqual([]);
    expect(await namesIn(name)).toEqual(['_id_', 'legacy', 'b_1']);
  });
});

describe('syncIndexes', () => {
  it('drops and replaces only when asked', async () => {
    const { models, name, collection } = modelWith([{ a: 1 }, { unique: true }], [{ b: 1 }], [{ a: 'text' }]);
    await collection.createIndexes([{ key: { a: 1 } }, { key: { old: 1 } }, { key: { b: 'text' } }]);
    const database = await connect(models, { sync: false });
    for (const options of [{ drop: 'false' }, { dorp: true }, null]) {
      expect((await failure(database.syncIndexes(options as any))).code).toBe('INVALID_ARGUMENT');
    }
    const { applied, remaining } = await database.syncIndexes();
    expect(applied).toMatchObject([{ name: 'b_1', kind: 'missing' }]);
    expect(remaining.map(({ name, kind }) => `${name} ${kind}`).sort()).toEqual([
      'a_1 changed',
      'a_text changed',
      'old_1 extra',
    ]);
    expect(await namesIn(name)).toEqual(['_id_', 'a_1', 'old_1', 'b_text', 'b_1']);

    expect(await database.syncIndexes({ drop: true })).toEqual({ applied: remaining, remaining: [] });
    expect((await namesIn(name)).sort()).toEqual(['_id_', 'a_1', 'a_text', 'b_1']);
    expect(await database.diffIndexes()).toEqual([]);
  });

  it('has a unique index at every step of replacing one', async () => {
    const { models, name, collection } = modelWith([{ a: 1 }, { unique: true, partialFilterExpression: { b: '' } }]);
    await collection.createIndex({ a: 1 }, { unique: true });
    await collection.insertOne({ a: 'x', b: '' });
    const database = await connect(models, { sync: false, monitorCommands: true, appName: db.name });
    const attempts: Promise<any>[] = [];
    database.client.on('commandStarted', ({ commandName }) => {
      if (commandName === 'createIndexes') attempts.push(failure(collection.insertOne({ a: 'x', b: '' })));
    });
    await db.fail('createIndexes', { blockConnection: true, blockTimeMS: 50 }, 2);
    await database.syncIndexes({ drop: true });
    expect(await Promise.all(attempts)).toMatchObject([{ code: 11000 }, { code: 11000 }]);
    expect([await namesIn(name), await database.diffIndexes()]).toEqual([['_id_', 'a_1'], []]);
  });

  it("leaves a shard key's index alone", async () => {
    const { models, name, collection } = modelWith();
    await collection.createIndexes([{ key: { a: 'hashed' } }, { key: { a: 1 } }]);
    // What a sharded cluster records of a collection.
    const catalog = db.client.db('config').collection<any>('collections');
    await catalog.insertOne({ _id: collection.namespace, key: { a: 'hashed' } });
    onTestFinished(async () => void (await catalog.deleteOne({ _id: collection.namespace })));
    await (await connect(models)).syncIndexes({ drop: true });
    expect(await namesIn(name)).toEqual(['_id_', 'a_hashed']);
  });

  it('keeps an index if its replacement cannot be built', async () => {
    const { models, collection } = modelWith([{ a: 1 }, { unique: true }]);
    await collection.createIndex({ a: 1 }, { collation: { locale: 'en' } });
    await collection.insertMany([{ a: 'x' }, { a: 'x' }]);
    const before = await collection.indexes();
    const database = await connect(models, { sync: false });
    expect((await failure(database.syncIndexes({ drop: true }))).code).toBe('INDEX_CONFLICT');
    expect(await collection.indexes()).toEqual(before);
  });

  it('is refused in a transaction', async () => {
    const database = await connect([Article]);
    const error = await failure(database.transaction(() => database.syncIndexes()));
    expect(error.code).toBe('NOT_ALLOWED_IN_TRANSACTION');
  });
});

describe("a collection's own index methods", () => {
  it('build and drop, and say how to leave a transaction', async () => {
    const { name, collection } = modelWith();
    await collection.insertOne({});
    const database = await connect([]);
    const raw = database.collection(name);
    for (const work of [() => raw.createIndex({ a: 1 }), () => raw.dropIndex('a_1')]) {
      expect(await failure(database.transaction<unknown>(work))).toMatchObject({
        code: 'NOT_ALLOWED_IN_TRANSACTION',
        message: expect.stringContaining('transaction = false'),
      });
    }
    expect([await raw.createIndex({ a: 1 }, { unique: true }), await namesIn(name)]).toEqual(['a_1', ['_id_', 'a_1']]);
    await raw.dropIndex('a_1');
    expect([await namesIn(name), (await failure(raw.dropIndex('*'))).code]).toEqual([['_id_'], 'INVALID_ARGUMENT']);
    await database.transaction(() => database.collection(`${name}_new`).createIndex({ a: 1 }));
    expect(await namesIn(`${name}_new`)).toEqual(['_id_', 'a_1']);
  });
});

describe("a unique field of an embedded class's variant", () => {
  @Embedded()
  class Cover {}
  @Variant('photo')
  class Photo extends Cover {
    @Field(String, { unique: true }) url = '/sea.png';
  }
  @Variant('blank')
  class Blank extends Cover {}
  @Entity('albums')
  class Album {
    @Field(() => Cover) cover!: Cover;
  }

  it('is unique among the values that have it, and may be absent twice', async () => {
    const albums = DB.repository(Album);
    await albums.insertMany([{ cover: new Blank() }, { cover: new Blank() }, { cover: new Photo() }]);
    expect((await failure(albums.create({ cover: new Photo() }))).code).toBe('DUPLICATE_KEY');
  });
});

describe('a unique index that is not as declared', () => {
  it('is created again after syncIndexes has dropped it as extra, at the next use of its unlisted class', async () => {
    const { models, name } = modelWith();
    @Entity(name)
    class Unlisted {
      @Field(String, { unique: true }) a = '';
    }
    const database = await connect(models);
    await database.repository(Unlisted).create({});
    expect((await database.syncIndexes({ drop: true })).applied).toMatchObject([{ name: 'a_1', kind: 'extra' }]);
    expect((await failure(database.repository(Unlisted).create({}))).code).toBe('DUPLICATE_KEY');
  });

  it('gets a warning that duplicates can be stored', async () => {
    const { models, collection } = modelWith([{ a: 1 }, { unique: true }]);
    await collection.createIndex({ a: 1 }, { unique: true, partialFilterExpression: { b: 'some' } });
    const warnings = vi.spyOn(process, 'emitWarning').mockImplementation(() => {});
    await connect(models);
    expect(String(warnings.mock.calls[0]?.[0])).toContain('duplicates that only the declaration forbids');
  });
});
