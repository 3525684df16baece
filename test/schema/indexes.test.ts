import { Decimal128, MongoClient, ObjectId, UUID } from 'mongodb';
import { afterAll, describe, expect, it } from 'vitest';
import {
  type Class,
  DeletedAt,
  Embedded,
  Entity,
  Field,
  Index,
  schemaOf,
  Variant,
  variantsOf,
} from '../../src/schema/index.js';
import { serverUri } from '../support/server.js';

const client = new MongoClient(serverUri());
const db = client.db(`indexes_${new ObjectId().toHexString()}`);
afterAll(async () => {
  await db.dropDatabase();
  await client.close();
});

async function create(target: Class) {
  const schema = schemaOf(target);
  const collection = db.collection(schema.collection);
  const indexes = [schema, ...variantsOf(schema)].flatMap(({ indexes }) => indexes);
  for (const { key, options } of indexes) await collection.createIndex(key, options);
  const plan = async (filter: object) =>
    JSON.stringify((await collection.find(filter).explain()).queryPlanner.winningPlan);
  return { collection, plan };
}

const duplicate = { code: 11000 };

describe('a unique index', () => {
  it('ignores deleted documents, counts those whose mark is missing or null, and serves queries', async () => {
    @Entity('soft')
    class Soft {
      @Field(String, { unique: true }) email!: string;
      @DeletedAt({ name: 'gone' }) deletedAt?: Date | null;
    }
    const { collection, plan } = await create(Soft);
    await collection.insertMany([{ email: 'a', gone: new Date(1) }, { email: 'a', gone: new Date(1) }, { email: 'a' }]);
    await expect(collection.insertOne({ email: 'a' })).rejects.toMatchObject(duplicate);
    await expect(collection.insertOne({ email: 'a', gone: null })).rejects.toMatchObject(duplicate);
    expect(await plan({ email: 'a', gone: null })).toContain('IXSCAN');
  });

  it('lets many documents lack an optional field of any type, and serves queries', async () => {
    const samples: [any, unknown][] = [
      [String, ''],
      [Number, -Infinity],
      [BigInt, -(2n ** 63n)],
      [Decimal128, new Decimal128('-1E+6000')],
      [Boolean, false],
      [Date, new Date(-1e15)],
      [ObjectId, new ObjectId('0'.repeat(24))],
      [UUID, new UUID()],
      [Buffer, Buffer.alloc(0)],
      [[String], ['a']],
    ];
    @Entity('optional')
    class Optional {}
    samples.forEach(([type], i) => Field(type, { optional: true, unique: true })(Optional.prototype, `f${i}`));
    const { collection, plan } = await create(Optional);
    await collection.insertMany([{}, {}, { f9: [] }, { f9: [] }]);
    for (const [i, [, value]] of samples.entries()) {
      const key = `f${i}`;
      await collection.insertMany([{ [key]: null }, { [key]: null }, { [key]: value }]);
      await expect(collection.insertOne({ [key]: value })).rejects.toMatchObject(duplicate);
      expect(await plan({ [key]: Array.isArray(value) ? value[0] : value }), key).toContain('IXSCAN');
    }
  });

  it('binds a variant and its descendants, but not its siblings', async () => {
    @Entity('animals')
    class Animal {}
    @Variant('dog')
    class Dog extends Animal {
      @Field(String, { unique: true }) tag!: string;
    }
    @Variant('cat')
    class Cat extends Animal {
      @Field(String, { unique: true }) tag!: string;
    }
    schemaOf(Dog);
    @Variant('pug')
    class _Pug extends Dog {}
    const { collection } = await create(Animal);
    await collection.insertMany([{ tag: 'a' }, { tag: 'a' }, { __t: 'dog', tag: 'a' }, { __t: 'cat', tag: 'a' }]);
    await expect(collection.insertOne({ __t: 'pug', tag: 'a' })).rejects.toMatchObject(duplicate);
    await expect(collection.insertOne({ __t: schemaOf(Cat).variant, tag: 'a' })).rejects.toMatchObject(duplicate);
  });

  it("joins the user's partial filter and sparse option with soft delete", async () => {
    @Entity('joined')
    @Index({ code: 1 }, { unique: true, partialFilterExpression: { code: { $gt: 5 } } })
    @Index({ a: 1, b: 1 }, { unique: true, sparse: true })
    class Joined {
      @Field(Number, { optional: true, name: 'c' }) code?: number;
      @Field(Number, { optional: true }) a?: number;
      @Field(Number, { optional: true }) b?: number;
      @DeletedAt() deletedAt?: Date;
    }
    const { collection } = await create(Joined);
    await collection.insertMany([{ c: 1 }, { c: 1 }, { c: 6 }, { c: 6, deletedAt: new Date() }, { a: 1 }]);
    await expect(collection.insertOne({ c: 6 })).rejects.toMatchObject(duplicate);
    await expect(collection.insertOne({ a: 1 })).rejects.toMatchObject(duplicate);
  });
});

it('compound, TTL, text, collation, wildcard and embedded indexes reach the server by stored paths', async () => {
  @Embedded()
  @Index({ zip: 1, city: -1 })
  class Address {
    @Field(String, { name: 'z' }) zip!: string;
    @Field(String, { index: true }) city!: string;
  }
  @Entity('kinds')
  @Index({ title: 'text' }, { weights: { title: 3 } })
  @Index({ seenAt: 1 }, { expireAfterSeconds: 60 })
  @Index({ title: 1 }, { name: 'folded', collation: { locale: 'en', strength: 2 } })
  @Index({ 'meta.$**': 1 })
  class Kinds {
    @Field(String, { name: 't' }) title!: string;
    @Field(Date) seenAt!: Date;
    @Field(Object, { name: 'm' }) meta!: object;
    @Field([() => Address], { name: 'at' }) addresses!: Address[];
  }
  const { collection } = await create(Kinds);
  expect((await collection.indexes()).slice(1)).toMatchObject([
    { key: { 'at.city': 1 } },
    { key: { 'at.z': 1, 'at.city': -1 } },
    { weights: { t: 3 } },
    { key: { seenAt: 1 }, expireAfterSeconds: 60 },
    { name: 'folded', key: { t: 1 }, collation: { strength: 2 } },
    { key: { 'm.$**': 1 } },
  ]);
});
