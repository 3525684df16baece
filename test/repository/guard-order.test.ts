import fc from 'fast-check';
import { Entity, Field, Id, Model, trusted } from 'tacit-odm';
import { expect, test } from 'vitest';
import { useDatabase } from '../support/harness.js';

@Entity('bins')
class Bin extends Model<number> {
  @Id(Number) override _id!: number;
  @Field(Number, { index: true }) aisle!: number;
  @Field(Number) weight!: number;
  @Field([Number], { index: true }) sizes!: number[];
  @Field(Number, { min: 0 }) stock!: number;
}

const db = useDatabase({ models: [Bin], writeConcern: { w: 1 } });

const value = fc.nat(3);
const operator = fc.tuple(fc.constantFrom('$eq', '$ne', '$gte'), value).map(([name, operand]) => ({ [name]: operand }));
const condition = fc.oneof(
  fc.tuple(fc.constantFrom('_id', 'aisle', 'weight', 'sizes'), operator).map(([path, test]) => ({ [path]: test })),
  value.map((aisle) => ({ $expr: { $eq: ['$aisle', aisle] } })),
);
const allOf = (part) => fc.array(part, { minLength: 1, maxLength: 3 }).map((parts) => Object.assign({}, ...parts));
const nested = (part) =>
  fc
    .tuple(fc.constantFrom('$and', '$or', '$nor'), fc.array(allOf(part), { minLength: 1, maxLength: 2 }))
    .map(([name, parts]) => ({ [name]: parts }));
const filters = allOf(fc.oneof(condition, nested(fc.oneof(condition, nested(condition)))));

// The server chooses the order in which it tests a filter's parts, and each version chooses differently.
test('a rule is never broken by a document that the filter rules out, whatever the plan', async () => {
  const bins = db.raw.collection<any>('bins');
  await bins.insertMany(
    Array.from({ length: 16 }, (_, _id) => ({ _id, aisle: _id % 4, weight: _id >> 2, sizes: [_id % 3, 3] })),
  );
  let updated = 0;
  const onlyMatchesHaveStock = fc.asyncProperty(filters, async (filter) => {
    const ids = await bins.distinct('_id', filter);
    await bins.updateMany({}, [{ $set: { stock: { $cond: [{ $in: ['$_id', ids] }, 2, 0] } } }]);
    const less = { $inc: { stock: -1 } };
    expect((await Bin.updateOne(trusted(filter), less)).modifiedCount).toBe(Math.min(ids.length, 1));
    expect((await Bin.updateMany(trusted(filter), less)).modifiedCount).toBe(ids.length);
    updated += ids.length;
  });
  const inLastAisle = { $expr: { $eq: ['$aisle', 3] } };
  const withNoPathToRepeat = { ...inLastAisle, $nor: [{ ...inLastAisle, weight: 0 }, { weight: { $ne: 1 } }] };
  await fc.assert(onlyMatchesHaveStock, { seed: 1, numRuns: 200, examples: [[withNoPathToRepeat]] });
  expect(updated).toBeGreaterThan(200);
});
