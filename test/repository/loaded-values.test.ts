import { Decimal128, Double, Int32, Long, ObjectId, UUID } from 'mongodb';
import { describe, expect, it } from 'vitest';
import { failure, useDatabase } from '../support/harness.js';
import { hex, Line, Sample } from './samples.js';

const db = useDatabase({ models: [Sample], writeConcern: { w: 1 } });
const samples = db.raw.collection('samples', { writeConcern: { w: 1 } });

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
