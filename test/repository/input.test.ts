import { ObjectId } from 'mongodb';
import { DB, Entity, Field, Model } from 'tacit-odm';
import * as v from 'valibot';
import { describe, expect, it } from 'vitest';
import { z } from 'zod';
import { failure, useDatabase } from '../support/harness.js';
import { hex, Line, Sample, Versioned } from './samples.js';
import { WRITE_PATHS } from './write-paths.js';

@Entity('signups')
class Signup extends Model {
  @Field(String, { validate: z.email() }) email!: string;
  @Field(String, { validate: v.pipe(v.string(), v.url()) }) site!: string;
  @Field(String, { validate: async (name) => name !== 'root' || 'is taken' }) name!: string;
  @Field(Number, { min: 1 }) seats!: number;
}

const db = useDatabase({ models: [Sample, Versioned, Signup], writeConcern: { w: 1 } });
const samples = db.raw.collection('samples', { writeConcern: { w: 1 } });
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
