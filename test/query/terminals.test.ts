import { Decimal128, ObjectId } from 'mongodb';
import { DB, DeletedAt, Embedded, Entity, Field, Model, Variant } from 'tacit-odm';
import { beforeEach, describe, expect, it } from 'vitest';
import { failure, useDatabase } from '../support/harness.js';

@Embedded()
class Line {
  @Field(Number, { name: 'q' }) quantity!: number;
}

@Entity('sales')
class Sale extends Model {
  @Field(Number, { name: 'n' }) number!: number;
  @Field(String) region = 'north';
  @Field(BigInt) cents = 2n ** 53n + 1n;
  @Field(Decimal128) price = Decimal128.fromString('0.10');
  @Field(Date) at = new Date(0);
  @Field([() => Line]) lines: Line[] = [];
  @DeletedAt() deletedAt?: Date | null;
}

const db = useDatabase({ models: [Sale] });
const sales = Sale.query();
const none = sales.where('number', 0);

beforeEach(async () => {
  const all = [1, 2, 3, 4, 5].map((number) => ({
    number,
    at: new Date(number),
    lines: [{ quantity: 1 }, { quantity: number }],
  }));
  await Sale.insertMany([...all, { number: 99, region: 'south', deletedAt: new Date() }]);
  db.sent();
});

describe('paginate', () => {
  it.each([
    [{ size: 2, page: 2 }, [3, 4]],
    [{ size: '2', page: '3' }, [5]],
    [{ size: '2', offset: '1' }, [2, 3]],
    [{ size: 2, page: 9 }, []],
    [{ size: '', page: undefined }, [1, 2, 3, 4, 5]],
    [{ size: '1000', maxSize: 2, page: 2 }, [3, 4]],
  ])('with %j gives %j and the total, with ties in the order of their ids', async (options, numbers) => {
    const { items, total } = await sales.orderBy('region').paginate(options);
    expect([items.map(({ number }) => number), total]).toEqual([numbers, 5]);
  });

  it.each<any>([
    { size: '0' },
    { size: 'ten' },
    { size: '1.5' },
    { size: ['1', '2'] },
    { page: '0' },
    { page: { $gt: 1 } },
    { offset: '-1' },
    { page: '9007199254740991' },
    { page: 1, offset: 1 },
    { limit: 1 },
  ])('refuses %j before any query', async (options) => {
    expect((await failure(sales.paginate(options))).code).toBe('INVALID_ARGUMENT');
    expect(db.sent()).toEqual([]);
  });
});

it('findOrFail keeps the conditions, and takes a malformed id for one that is not there', async () => {
  const { _id } = await sales.where('number', 2).firstOrFail();
  expect(await sales.findOrFail(_id.toHexString())).toMatchObject({ number: 2 });
  expect((await failure(none.findOrFail(_id))).code).toBe('NOT_FOUND');
  for (const id of [new ObjectId(), 'nope', '', undefined, null, { $ne: null }, [_id]]) {
    expect((await failure(sales.findOrFail(id as string))).code).toBe('NOT_FOUND');
  }
});

it('distinct, sum, avg, min and max read the matches, and answer in the type of the field', async () => {
  expect(await sales.distinct('region')).toEqual(['north']);
  expect(await Promise.all([sales.sum('number'), sales.avg('number'), sales.max('number')])).toEqual([15, 3, 5]);
  expect(await sales.sum('cents')).toBe(5n * (2n ** 53n + 1n));
  expect(String(await sales.sum('price'))).toBe('0.50');
  expect(await sales.min('at')).toEqual(new Date(1));
  expect(await sales.sum('lines.quantity')).toBe(20);
  expect(await sales.orderBy('number', 'desc').skip(1).limit(2).sum('number')).toBe(7);
  expect(await sales.withDeleted().max('region')).toBe('south');
});

it('sum, avg, min and max count a missing value as the default that its instance shows', async () => {
  @Embedded()
  class Part {
    @Field(Number, { name: 'w' }) weight = 2;
  }
  @Variant('heavy')
  class HeavyPart extends Part {
    override weight = 100;
    @Field(Number) bolts = 4;
  }
  @Entity('kits')
  class Kit extends Model {
    @Field(Number, { optional: true }) stock = 5;
    @Field(Number, { nullable: true }) rating: number | null = 3;
    @Field(Date) at = new Date();
    @Field([() => Part]) parts: (Part | HeavyPart)[] = [new Part()];
    @Field(() => Part, { optional: true }) spare?: Part;
  }
  const documents = [{}, { stock: null, rating: null }, { stock: 8, rating: 1, parts: [{}, { __t: 'heavy' }] }];
  await db.raw.collection('kits').insertMany(documents);
  const kits = Kit.query();
  expect([await kits.sum('stock'), await kits.min('stock'), await kits.avg('rating')]).toEqual([18, 5, 2]);
  expect([await kits.sum('parts.weight'), await kits.sum('parts.bolts')]).toEqual([106, 4]);
  expect([await kits.max('spare.weight'), await kits.max('at')]).toEqual([null, null]);
});

it('with no match a sum is zero, and the others are null', async () => {
  const results = [none.sum('number'), none.sum('cents'), none.sum('price'), none.avg('cents'), none.min('at')];
  expect(await Promise.all(results)).toEqual([0, 0n, Decimal128.fromString('0'), null, null]);
});

it('a sum sees its transaction, and refuses a field that is no number', async () => {
  expect(await DB.transaction(() => Sale.create({ number: 10 }).then(() => sales.lockForUpdate().sum('number')))).toBe(
    25,
  );
  expect((await failure(sales.sum('region' as never))).message).toContain('Name a numeric field');
  expect((await failure(sales.limit(1).distinct('region'))).code).toBe('INVALID_ARGUMENT');
});

it('sum and avg reject for a stored value that is no number, unless the query passes such values over', async () => {
  await db.raw.collection('sales').insertOne({ n: '7', deletedAt: null });
  for (const operator of ['sum', 'avg'] as const)
    expect((await failure(sales[operator]('number'))).code).toBe('INVALID_STORED_VALUE');
  expect(await sales.skipInvalid(() => undefined).sum('number')).toBe(15);
});

it('sum refuses a total that a BigInt field cannot hold', async () => {
  await Sale.create({ number: 6, cents: 2n ** 63n - 1n });
  expect(await failure(sales.sum('cents'))).toMatchObject({
    code: 'INVALID_ARGUMENT',
    message: expect.stringContaining('too large'),
  });
});
