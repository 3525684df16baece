import { MongoClient, type MongoClientOptions, ObjectId } from 'mongodb';
import { Database, DeletedAt, Entity, Field, Index, mapOf, Version } from 'tacit-odm';
import { expect, it } from 'vitest';
import { failure, useDatabase } from '../support/harness.js';
import { serverUri } from '../support/server.js';

@Entity('samples')
@Index({ big: 1 }, { partialFilterExpression: { n: { $gt: 1 } } })
class Sample {
  _id!: ObjectId;
  @Field(Number, { unique: true }) n!: number;
  @Field(BigInt) big = 2n ** 60n;
  @Field(Buffer) bytes = Buffer.from('x');
  @Field(String, { optional: true }) note?: string;
  @Field(mapOf(Number)) counts = new Map([['$a.b', 1]]);
  @Field(Object) free = { list: [1, 2.5], pattern: /a/i };
  @Version() version!: number;
  @DeletedAt() deletedAt?: Date | null;
}

const db = useDatabase();

it.each<MongoClientOptions>([
  { useBigInt64: true },
  { promoteLongs: false },
  { promoteValues: false },
  { promoteBuffers: true, bsonRegExp: true },
  { ignoreUndefined: true, serializeFunctions: true },
  { checkKeys: true },
  { raw: true },
  { fieldsAsRaw: { list: true } },
  { forceServerObjectId: true },
  { pkFactory: { createPk: () => 'custom' } },
])('models behave the same on a client with %j', async (options) => {
  const client = new MongoClient(serverUri(), options);
  try {
    const database = await Database.connect(client, { database: db.name, models: [Sample] });
    const samples = database.repository(Sample);
    expect(await database.diffIndexes()).toEqual([]);
    const [first] = await samples.insertMany([{ n: 1 }, { n: 2 }]);
    const sample = (await samples.findById(first!._id))!;
    expect(sample).toEqual(first);
    expect(await samples.query().stream().next()).toEqual({ done: false, value: first });

    sample.counts.set('$c', 2);
    await database.transaction(() => samples.save(sample));
    expect((await failure(samples.save(Object.assign(first!, { note: 'late' })))).code).toBe('STALE_DOCUMENT');
    expect((await failure(samples.insertMany([{ n: 3 }, { n: 1 }]))).fields).toEqual(['n']);
    expect(await samples.findOneAndUpdate({ n: 1 }, { $inc: { big: 1n } })).toEqual(sample);
    expect(await samples.distinct('big')).toEqual([2n ** 60n, 2n ** 60n + 1n]);
    expect(await samples.count()).toBe(3);
    expect(await samples.replaceOne({ n: 4 }, { n: 4 }, { upsert: true })).toMatchObject({
      upsertedId: expect.any(ObjectId),
    });
    expect(await samples.updateMany({}, { note: 'a' })).toMatchObject({ matchedCount: 4 });
    expect(await samples.bulkWrite([{ updateMany: { filter: {}, update: { note: 'b' } } }])).toMatchObject({
      matchedCount: 4,
    });
    expect(await samples.deleteMany({}, { force: true })).toMatchObject({ deletedCount: 4 });
    await database.close();
  } finally {
    await client.close();
  }
});
