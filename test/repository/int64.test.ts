import { Long } from 'mongodb';
import {
  BelongsTo,
  type Converter,
  DB,
  Embedded,
  Entity,
  Field,
  HasMany,
  Id,
  mapOf,
  Model,
  type Ref,
  Version,
} from 'tacit-odm';
import { expect, it } from 'vitest';
import { failure, useDatabase } from '../support/harness.js';

const BIG = 2n ** 60n + 1n;
const digits: Converter<string, bigint> = {
  toStored: (value) => BigInt(value),
  fromStored: (stored) => `${stored + 0n}`,
};

@Embedded()
class Reading {
  @Field(Object, { optional: true }) free?: unknown;
  @Field([Number], { optional: true }) list?: number[];
  @Field(mapOf(Number), { optional: true }) map?: Map<string, number>;
}

@Entity('meters')
class Meter extends Model<bigint> {
  @Id(BigInt) override _id!: bigint;
  @Field(Number) n = 0;
  @Field(digits, { optional: true }) serial?: string;
  @Field([() => Reading]) readings: Reading[] = [];
  @Field(BigInt, { optional: true }) parentId?: bigint;
  @BelongsTo(() => Meter, 'parentId') parent?: Ref<Meter | null>;
  @HasMany(() => Meter, 'parentId') children?: Ref<Meter[]>;
  @Version() version!: number;
}

const db = useDatabase({ models: [Meter] });
const insert = (...documents: object[]) => db.raw.collection('meters').insertMany(documents);

it('an error names an int64 id exactly', async () => {
  await insert({ _id: BIG, n: 'text' });
  expect((await failure(Meter.find())).message).toContain(`document ${BIG} of`);
});

it('an int64 anywhere in an element stays one when its array is rewritten', async () => {
  await insert({ _id: 1n, readings: [{ free: 1n }, { free: { a: 1n } }, { list: [1n] }, { map: { a: 1n } }] });
  const meter = await Meter.query().firstOrFail();
  meter.readings.reverse();
  await meter.save();
  const stored = await db.raw.collection('meters').findOne({}, { promoteLongs: false });
  const a = Long.ONE;
  expect(stored!.readings).toEqual([{ map: { a } }, { list: [a] }, { free: { a } }, { free: a }]);
});

it('int64 keys relate, page, batch and list exactly', async () => {
  const ids = [1n, BIG, BIG + 1n];
  await insert({ _id: 1n }, { _id: BIG, parentId: 1 }, { _id: BIG + 1n, parentId: BIG });
  const meters = await Meter.query().orderBy('_id').include('parent', 'children').all();
  expect(meters.map(({ parent }) => parent?._id)).toEqual([undefined, 1n, BIG]);
  expect(meters.map(({ children }) => children[0]?._id)).toEqual([BIG, BIG + 1n, undefined]);

  const { next } = await Meter.query().page({ size: 2 });
  expect((await Meter.query().page({ size: 2, after: next })).items).toMatchObject([{ _id: BIG + 1n }]);
  const found = await DB.transaction(() => Promise.all(ids.map((id) => Meter.findById(id))));
  expect(found.map((meter) => meter?._id)).toEqual(ids);
  expect(await Meter.distinct('_id')).toEqual(ids);
});

it('a converter, JSON and the version take a stored int64', async () => {
  await insert({ _id: BIG, serial: BIG, version: 4n });
  const [meter, stale] = [await Meter.query().firstOrFail(), await Meter.query().firstOrFail()];
  meter.n = stale.n = 1;
  await meter.save();
  expect(meter.toJSON()).toMatchObject({ _id: `${BIG}`, serial: `${BIG}`, version: 5 });
  expect((await failure(stale.save())).code).toBe('STALE_DOCUMENT');
  expect(await Meter.distinct('serial')).toEqual([`${BIG}`]);
});
