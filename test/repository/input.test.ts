import { Decimal128, Double, Int32, Long, ObjectId, UUID } from 'mongodb';
import { DB, Embedded, Entity, Field, mapOf, Model, trusted, Version } from 'tacit-odm';
import * as v from 'valibot';
import { describe, expect, it } from 'vitest';
import { z } from 'zod';
import { failure, useDatabase } from '../support/harness.js';
import { WRITE_PATHS } from './write-paths.js';

@Embedded()
class Line {
  @Field(Number) quantity = 1;
  @Field(ObjectId, { optional: true }) productId?: ObjectId;
  @Field(mapOf([Decimal128]), { optional: true }) prices?: Map<string, Decimal128[]>;
  @Field(UUID, { optional: true }) serial?: UUID;
}

abstract class Fields extends Model {
  @Field(Number, { optional: true }) n?: number;
  @Field(Boolean, { optional: true }) flag?: boolean;
  @Field(Date, { optional: true }) day?: Date;
  @Field(Date, { optional: true }) moment?: Date;
  @Field(ObjectId, { optional: true }) ownerId?: ObjectId;
  @Field(String, { optional: true }) text?: string;
  @Field(mapOf(String), { optional: true }) words?: Map<string, string>;
  @Field(Object, { optional: true }) free?: any;
  @Field([() => Line], { optional: true }) lines?: Line[];
}

@Entity('samples')
class Sample extends Fields {}

// A version turns a replacement into a pipeline, where a "$" would start a path.
@Entity('samples')
class Versioned extends Fields {
  @Version() version!: number;
}

@Entity('signups')
class Signup extends Model {
  @Field(String, { validate: z.email() }) email!: string;
  @Field(String, { validate: v.pipe(v.string(), v.url()) }) site!: string;
  @Field(String, { validate: async (name) => name !== 'root' || 'is taken' }) name!: string;
  @Field(Number, { min: 1 }) seats!: number;
}

const db = useDatabase({ models: [Sample, Versioned, Signup], writeConcern: { w: 1 } });
const samples = db.raw.collection('samples', { writeConcern: { w: 1 } });
const hex = 'abcdef0123456789abcdef01';
const pathsOf = (error: any) => error.issues.map(({ path }: any) => path.replace(/^0\./, ''));

describe.each(WRITE_PATHS)('%s', (_, write) => {
  const refusal = async (values: object) => {
    await samples.deleteMany({});
    const error = await failure(write(DB.repository(Sample), values));
    for (const stored of await db.stored('samples')) expect(Object.keys(stored)).toEqual(['_id']);
    return error;
  };

  it('casts form and query strings', async () => {
    const values = { n: '42', flag: 'true', day: '2025-03-04', moment: '2025-03-04T05:06:07+01:00' };
    await write(DB.repository(Sample), { ...values, ownerId: hex.toUpperCase() });
    const [day, moment] = [new Date('2025-03-04T00:00Z'), new Date('2025-03-04T04:06:07Z')];
    expect(await db.stored('samples')).toEqual([
      { _id: expect.any(ObjectId), n: 42, flag: true, day, moment, ownerId: new ObjectId(hex) },
    ]);
  });

  it('refuses text that is no number or date, naming the fields', async () => {
    for (const text of ['', '12abc', '1,5', '03/04/2025', '2025-02-30']) {
      const error = await refusal({ n: text, day: text });
      expect([error.code, pathsOf(error)]).toEqual(['VALIDATION_FAILED', ['n', 'day']]);
    }
  });

  it.each([Sample, Versioned])('keeps "." and "$" as text in %o', async (model) => {
    const words = { 'a.b': '$text', $set: '$$ROOT', '': '$' };
    const values = { text: '$n', words, free: { $inc: { 'x.y': ['$n'] } } };
    await write(DB.repository(model), values);
    expect(await db.stored('samples')).toMatchObject([values]);
    expect((await model.where('text', '$n').firstOrFail()).words).toEqual(new Map(Object.entries(words)));
  });

  it('refuses a document over 16 MB, nesting over 100 levels and a cycle', async () => {
    const cyclic: any = {};
    cyclic.self = cyclic;
    const deep = Array.from({ length: 101 }).reduce((inner) => ({ inner }), {});
    expect((await refusal({ text: 'x'.repeat(2 ** 24) })).message).toMatch(/16 MB/);
    const half = 'x'.repeat(9 * 2 ** 20);
    expect((await refusal({ text: half, free: { half } })).message).toMatch(/16 MB/);
    expect((await refusal({ free: deep })).message).toMatch(/100 levels/);
    expect((await refusal({ free: cyclic })).message).toMatch(/cyclic/);
  });

  it('stores prototype keys in free-form data as data', async () => {
    const json = '{"__proto__":{"polluted":1},"constructor":{"prototype":{"polluted":1}}}';
    await write(DB.repository(Sample), { free: JSON.parse(json) });
    const { free } = await Sample.query().firstOrFail();
    expect(JSON.stringify(free)).toBe(json);
    expect([free.polluted, ({} as any).polluted]).toEqual([undefined, undefined]);
  });
});

describe('filters', () => {
  const uses = Object.entries<(filter: any) => Promise<unknown>>({
    find: (filter) => Sample.find(filter),
    findOne: (filter) => Sample.findOne(filter),
    count: (filter) => Sample.count(filter),
    exists: (filter) => Sample.exists(filter),
    distinct: (filter) => Sample.distinct('n', filter),
    where: (filter) => Sample.where(filter).delete(),
    stream: (filter) => Sample.where(filter).stream().next(),
    updateOne: (filter) => Sample.updateOne(filter, { n: 1 }),
    updateMany: (filter) => Sample.updateMany(filter, { n: 1 }),
    replaceOne: (filter) => Sample.replaceOne(filter, {}),
    deleteOne: (filter) => Sample.deleteOne(filter),
    deleteMany: (filter) => Sample.deleteMany(filter),
    findOneAndUpdate: (filter) => Sample.findOneAndUpdate(filter, { n: 1 }),
    findOneAndReplace: (filter) => Sample.findOneAndReplace(filter, {}),
    findOneAndDelete: (filter) => Sample.findOneAndDelete(filter),
    findOrCreate: (filter) => Sample.findOrCreate(filter),
    bulkWrite: (filter) => Sample.bulkWrite([{ deleteMany: { filter } }]),
  });

  it.each(uses)('%s refuses a filter that would widen, and sends nothing', async (_, use) => {
    const parsed = ['{"n":{"$ne":null}}', '{"$or":[{}]}', '{"__proto__":{"n":1}}', '{"constructor":1}'];
    const filters = [undefined, null, [], hex, { n: undefined }, { typo: 1 }, { n: '12abc' }];
    for (const filter of [...filters, ...parsed.map((json) => JSON.parse(json))]) {
      expect((await failure(use(filter))).code).toBe('INVALID_FILTER');
    }
    expect(db.sent()).toEqual([]);
  });

  it('findById refuses what is not one id', async () => {
    for (const id of [undefined, null, '', 'nope', { $ne: null }, [hex], trusted({ $ne: null })]) {
      expect((await failure(Sample.findById(id as any))).code).toBe('INVALID_FILTER');
    }
  });

  it('cast a list of hex ids', async () => {
    const ids = (await Sample.insertMany([{ n: 1 }, { n: 2 }, { n: 3 }])).map(({ _id }) => _id.toHexString());
    const wanted = [ids[0]!, ids[2]!.toUpperCase()];
    expect(await Sample.where('_id', 'in', wanted).all()).toMatchObject([{ n: 1 }, { n: 3 }]);
    expect(await Sample.find({ _id: trusted({ $in: wanted }) })).toMatchObject([{ n: 1 }, { n: 3 }]);
    expect(await Sample.findById(ids[1]!)).toMatchObject({ n: 2 });
  });
});

it('prototype keys in parsed JSON are refused, and change no prototype', async () => {
  const payloads = ['{"__proto__":{"polluted":1}}', '{"constructor":{"prototype":{"polluted":1}}}'];
  for (const json of [...payloads, ...payloads.map((inner) => `{"lines":[${inner}]}`)]) {
    const body = JSON.parse(json);
    expect((await failure(Sample.create(body))).code).toBe('VALIDATION_FAILED');
    expect((await failure(Sample.findOrCreate({ _id: hex }, body))).code).toBe('VALIDATION_FAILED');
    expect((await failure(Sample.replaceOne({}, body))).code).toBe('VALIDATION_FAILED');
    expect((await failure(async () => Sample.fromJSON(body))).code).toBe('VALIDATION_FAILED');
    expect((await failure(Sample.updateOne({}, body))).code).toMatch(/INVALID_UPDATE|VALIDATION_FAILED/);
  }
  expect((await failure(Sample.updateOne({}, { '__proto__.polluted': 1 } as any))).code).toBe('INVALID_UPDATE');
  for (const object of [{}, new Sample(), new Line()]) expect(object).not.toHaveProperty('polluted');
  expect(await db.stored('samples')).toEqual([]);
});

it('validation reports every failing path at once, from zod, valibot and async functions', async () => {
  const bad = { email: 'ann', site: 'here', name: 'root' };
  expect(pathsOf(await failure(Signup.create(bad))).sort()).toEqual(['email', 'name', 'seats', 'site']);
  expect(pathsOf(await failure(Signup.updateMany({}, bad))).sort()).toEqual(['email', 'name', 'site']);
  const good = { email: 'ann@example.com', site: 'https://example.com', name: 'ann', seats: 1 };
  const { issues } = await failure(Signup.insertMany([good, { ...good, name: 'root' }, { ...good, seats: 0 }]));
  expect(issues).toMatchObject([{ path: '1.name', message: 'is taken' }, { path: '2.seats' }]);
  expect(db.sent()).toEqual([]);
});

it('a date edited in place is stored', async () => {
  const created = await Sample.create({ day: new Date('2020-01-01') });
  for (const [sample, year] of [[created, 2001] as const, [(await Sample.findOne())!, 2002] as const]) {
    sample.day!.setUTCFullYear(year);
    await sample.save();
    expect(await db.stored('samples')).toMatchObject([{ day: new Date(`${year}-01-01`) }]);
  }
});

it('BSON values at any depth are strings in JSON, and the same values after fromJSON and a save', async () => {
  const serial = new UUID();
  const line = { productId: hex, serial, prices: { eur: [new Decimal128('1.10')] } };
  const sample = await Sample.create({ ownerId: hex, lines: [line] });
  const json = JSON.parse(JSON.stringify(sample));
  const lines = [{ quantity: 1, productId: hex, serial: serial.toString(), prices: { eur: ['1.10'] } }];
  expect(sample.toJSON()).toEqual({ _id: sample._id.toHexString(), ownerId: hex, lines });
  const copy = await Sample.fromJSON(json).save();
  expect(copy._id).not.toEqual(sample._id);
  expect({ ...(await Sample.findById(copy._id)), _id: null }).toEqual({ ...sample, _id: null });
});

it.each([{ lines: { $slice: 1 } }, { lines: { $elemMatch: { quantity: 2 } } }, { 'lines.$': 1 }])(
  'an edit of an array that was projected with %j is refused, and the array stays',
  async (projection) => {
    await Sample.create({ lines: [{ quantity: 1 }, { quantity: 2 }] });
    const sample = (await Sample.findOne({ 'lines.quantity': 2 }, { projection: projection as any }))!;
    expect(sample.lines).toHaveLength(1);
    sample.lines![0]!.quantity = 9;
    expect((await failure(sample.save())).code).toBe('VALIDATION_FAILED');
    expect(await db.stored('samples')).toMatchObject([{ lines: [{ quantity: 1 }, { quantity: 2 }] }]);
  },
);

it.each(['asc', 'desc'] as const)('pages in %s order give each of equal values exactly once', async (direction) => {
  const all = await Sample.insertMany([1, 1, 1, 1, 2, 2, 2, undefined, undefined, undefined].map((n) => ({ n })));
  const query = Sample.query().orderBy('n', direction);
  let page = await query.page({ size: 3 });
  const tampered = `x${page.next!.slice(1, -2)}`;
  const seen = page.items;
  while (page.next !== null) seen.push(...(page = await query.page({ size: 3, after: page.next })).items);
  expect(seen.map(({ _id }) => String(_id)).sort()).toEqual(all.map(({ _id }) => String(_id)).sort());
  expect((await failure(query.page({ size: 3, after: tampered }))).code).toBe('INVALID_CURSOR');
});

describe('documents that other code wrote', () => {
  it.each([new Int32(7), Long.fromInt(7), new Double(7)])('load %o, and keep what is not declared', async (n) => {
    const lines = [{ _id: new ObjectId(), quantity: n, note: 'kept' }];
    const document = { _id: new ObjectId(), n, __v: 3, text: null, extra: { big: Long.MAX_VALUE }, lines };
    await samples.insertOne(document);
    const sample = (await Sample.findOne({ n: 7 }))!;
    expect(sample).toMatchObject({ n: 7, text: undefined, day: undefined, lines: [{ quantity: 7 }] });
    sample.n = 8;
    sample.lines!.unshift(new Line());
    await sample.save();
    expect(await db.stored('samples')).toEqual([
      { ...document, n: 8, lines: [{ quantity: 1 }, { ...lines[0], quantity: 7 }] },
    ]);
  });

  it.each(['7', NaN, Long.MAX_VALUE, [7]])(
    'with %o for a number give its collection, id and path',
    async (quantity) => {
      const { insertedId } = await samples.insertOne({ lines: [{ quantity: 1 }, { quantity }] });
      for (const read of [Sample.find, () => Sample.findById(insertedId), () => Sample.query().stream().next()]) {
        const { code, message } = await failure(() => (read as () => Promise<unknown>).call(Sample));
        expect(code).toBe('INVALID_STORED_VALUE');
        for (const part of ['samples', insertedId.toHexString(), 'lines.1.quantity']) expect(message).toContain(part);
      }
    },
  );
});
