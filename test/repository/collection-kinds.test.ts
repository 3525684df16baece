import { DB, Entity, Field, increment, Index, Model } from 'tacit-odm';
import { expect, it } from 'vitest';
import { schemaOf } from '../../src/schema/index.js';
import { captureWarnings } from '../support/bank.js';
import { failure, useDatabase } from '../support/harness.js';

@Entity('readings', {
  timeseries: { timeField: 'at', metaField: 'sensor', granularity: 'minutes' },
  expireAfterSeconds: 3600,
})
@Index({ sensor: 1, at: 1 })
class Reading extends Model {
  @Field(Date, { name: 't' }) at = new Date();
  @Field(String, { name: 's' }) sensor = 'hall';
  @Field(Number) value = 0;
}

@Entity('lines', { capped: { size: 100_000, max: 2 } })
class Line extends Model {
  @Field(Number, { index: true }) number!: number;
}

const db = useDatabase();
// A database for each test: the harness cannot empty these collections.
const inFresh = (suffix: string, work: () => Promise<unknown>) => DB.within({ database: `${db.name}_${suffix}` }, work);

it('a time series is created at first use, under the stored names, with its indexes', () =>
  inFresh('series', async () => {
    await Reading.insertMany([{ value: 1 }, { value: 3 }]);
    const collection = db.client.db(`${db.name}_series`).collection('readings');
    const { timeseries, expireAfterSeconds } = await collection.options();
    expect(timeseries).toMatchObject({ timeField: 't', metaField: 's', granularity: 'minutes' });
    expect(Number(expireAfterSeconds)).toBe(3600);
    expect((await collection.indexes()).map(({ key }) => key)).toContainEqual({ s: 1, t: 1 });
    expect(await Reading.where('sensor', 'hall').avg('value')).toBe(2);
    expect(await Reading.find()).toMatchObject([{ at: expect.any(Date) }, {}]);
    // Another repository finds the collection as it is.
    await DB.repository(Reading).within({ collection: 'readings' }).create({});
  }));

it('a write that the server does not allow on a time series says so', () =>
  inFresh('edits', async () => {
    const reading = await Reading.create({});
    const writes = [() => increment(reading, 'value'), () => Object.assign(reading, { value: 2 }).save()];
    // Later servers allow it.
    if ((await db.raw.admin().serverInfo()).versionArray[0] < 7)
      writes.push(() => reading.delete().then(() => reading));
    for (const write of writes)
      expect(await failure(write())).toMatchObject({
        code: 'INVALID_ARGUMENT',
        message: expect.stringContaining('on a time series'),
      });
  }));

it('a capped collection keeps its newest documents', () =>
  inFresh('capped', async () => {
    for (const number of [1, 2, 3]) await Line.create({ number });
    expect(await Line.distinct('number')).toEqual([2, 3]);
  }));

it('what MongoDB cannot do in a transaction is refused with the way out', () =>
  inFresh('refusals', async () => {
    await Promise.all([Line.count(), Reading.count()]);
    for (const work of [() => Line.create({ number: 1 }), () => Reading.create({}), () => Line.count()]) {
      const error = await failure(DB.transaction<unknown>(work, { readConcern: 'snapshot' }));
      expect([error.code, error.message]).toEqual([
        'NOT_ALLOWED_IN_TRANSACTION',
        expect.stringContaining('db.outside'),
      ]);
    }
    await DB.transaction(() => DB.outside(() => Line.create({ number: 1 })));
    expect(await DB.transaction(() => Line.count(), { readConcern: 'local' })).toBe(1);
  }));

it('an ordinary collection in its place is warned of', async () => {
  await db.client.db(`${db.name}_plain`).createCollection('lines');
  using printed = captureWarnings();
  await inFresh('plain', () => Line.count());
  expect((await printed.first).message).toContain('declared as a capped collection');
});

it.each<any>([
  { capped: true },
  { capped: { max: 1 } },
  { capped: 1000, timeseries: { timeField: 'at' } },
  { timeseries: { timeField: 'code' } },
  { timeseries: { timeField: 'at', metaField: 'nope' } },
  { timeseries: { timeField: 'at' } },
  { expireAfterSeconds: 1 },
])('%j is refused on a model with a unique field', (options) => {
  @Entity('wrong', options)
  class Wrong {
    @Field(Date) at!: Date;
    @Field(String, { unique: true }) code!: string;
  }
  expect(() => schemaOf(Wrong)).toThrow(expect.objectContaining({ code: 'INVALID_MODEL' }));
});
