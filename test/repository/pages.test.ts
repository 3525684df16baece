import fc from 'fast-check';
import { Binary, BSON, Decimal128, Double, Long, MaxKey, MinKey, ObjectId, Timestamp, UUID } from 'mongodb';
import { Entity, Field, Id, Index, Model, type Query, trusted } from 'tacit-odm';
import { expect, it } from 'vitest';
import { failure, useDatabase } from '../support/harness.js';
import { IS_LONG } from '../support/long.js';

const asStored = { toStored: (value: unknown) => value, fromStored: (value: unknown) => value };

@Entity('books')
class Book extends Model<any> {
  @Id(Object) override _id: any;
  @Field(asStored, { optional: true }) mixed?: unknown;
  @Field(String, { optional: true }) title?: string;
  @Field(Buffer, { optional: true }) key?: Buffer;
}

@Entity('cafes')
@Index({ spot: '2dsphere' })
@Index({ open: 1, km: 1, _id: 1 })
class Cafe extends Model {
  @Field(Number, { optional: true }) km?: number;
  @Field(Boolean) open = true;
  @Field(Object, { optional: true }) spot?: object;
}

const db = useDatabase({ models: [Book, Cafe] });

async function allPages(query: Query<any, any>, size: number) {
  const items: any[] = [];
  for (let after: string | null | undefined; after !== null && items.length < 100;) {
    const page = await query.page({ size, after });
    expect(page.items.length === size || page.next === null).toBe(true);
    items.push(...page.items);
    after = page.next;
  }
  return items;
}

const binary = (subtype: number, fill = 1) => new Binary(Buffer.alloc(16, fill), subtype);
const BINARIES = [binary(0), binary(3), binary(3, 2), binary(128), new UUID('1'.repeat(32)), Buffer.from('z')];
const TEXTS = ['', 'a', 'A', 'á', 'b', 'B', '$b', '10', '9', '09'];
const VALUES = [
  ...[new MinKey(), null, NaN, -Infinity, 1, new Double(2), Long.fromString('9007199254740993'), new Decimal128('2.5')],
  ...[...TEXTS, {}, { a: 'x' }, { a: 'X' }, { a: 1, b: [1] }, ...BINARIES, new ObjectId('1'.repeat(24)), false, true],
  ...[new Date(-1), new Date(1), new Timestamp({ t: 1, i: 1 }), new MaxKey()],
];

it('pages hold what all() gives, over mixed types, binary subtypes and collations', async () => {
  const fields = fc.record(
    { mixed: fc.constantFrom(...VALUES), title: fc.constantFrom(...TEXTS), key: fc.constantFrom(...BINARIES) },
    { requiredKeys: [] },
  );
  const documents = fc.uniqueArray(fc.tuple(fc.constantFrom(...VALUES), fields), {
    minLength: 8,
    maxLength: 16,
    selector: ([id]) => id,
  });
  const sorts = fc.uniqueArray(
    fc.tuple(fc.constantFrom('mixed', 'title', 'key', '_id'), fc.constantFrom('asc', 'desc')),
    {
      maxLength: 2,
      selector: ([key]) => key,
    },
  );
  const collations = fc.constantFrom(undefined, { locale: 'en', strength: 1 }, { locale: 'sv', numericOrdering: true });
  const books = db.raw.collection<any>('books');
  const text = (value: unknown) => BSON.EJSON.stringify({ value }, { relaxed: false });

  await fc.assert(
    fc.asyncProperty(
      documents,
      sorts,
      collations,
      fc.integer({ min: 1, max: 4 }),
      async (rows, keys, collation, size) => {
        await books.deleteMany({});
        // The driver would give a document whose id is null another.
        await db.raw.command({ insert: 'books', documents: rows.map(([_id, rest]) => ({ _id, ...rest })) });
        const start: Query<any, any> = collation ? Book.query().options({ collation }) : Book.query();
        const sorted = keys.reduce((query, [key, direction]) => query.orderBy(key, direction), start);
        const all = (await sorted.orderBy('_id', keys.at(-1)?.[1]).all()).map(({ _id }) => text(_id));
        const paged = (await allPages(sorted, size)).map(({ _id }) => text(_id));
        // Ids that a collation ties have no order among themselves.
        expect(collation ? paged.toSorted() : paged).toEqual(collation ? all.toSorted() : all);
      },
    ),
    { seed: 1, numRuns: IS_LONG ? 150 : 15 },
  );
}, 120_000);

it.each([1, 2, 3])('pages of %i keep the ids that a collation ties, in its order', async (size) => {
  await db.raw.collection<any>('books').insertMany(['b', 'a', 'A', 'á', 'B', 'c'].map((_id) => ({ _id })));
  const paged = await allPages(Book.query().options({ collation: { locale: 'en', strength: 1 } }), size);
  const ids = paged.map(({ _id }) => _id);
  expect([ids.slice(0, 3).sort(), ids.slice(3, 5).sort(), ids.slice(5)]).toEqual([['A', 'a', 'á'], ['B', 'b'], ['c']]);
});

it.each(['asc', 'desc'] as const)('pages %s refuse a sort value that they cannot place or load', async (direction) => {
  for (const odd of [[], [1, 9], [[3]], /x/]) {
    await db.raw.collection('books').deleteMany({});
    await db.raw.collection('books').insertMany([2, 4, 'a', odd].map((mixed) => ({ mixed })));
    expect((await failure(allPages(Book.query().orderBy('mixed', direction), 1))).code).toBe('INVALID_ARGUMENT');
  }
  const stalls = Cafe.within({ collection: 'stalls' }).query();
  for (const odd of [[], [1, 9], 'far', true, NaN]) {
    await db.raw.collection('stalls').deleteMany({});
    await db.raw.collection('stalls').insertMany([null, 2, 4, 6, odd].map((km) => ({ km })));
    expect((await failure(allPages(stalls.orderBy('km', direction), 1))).code).toBe('INVALID_STORED_VALUE');
  }
});

it.each(['asc', 'desc'] as const)('a deep page %s behind a filter reads few index keys', async (direction) => {
  await Cafe.insertMany(Array.from({ length: 600 }, (_, index) => ({ km: index % 50, open: index % 3 > 0 })));
  for (const query of [Cafe.where('open', true).orderBy('km', direction), Cafe.query().orderBy('_id', direction)]) {
    await query.page({ size: 10, after: (await query.page({ size: 205 })).next });
    const { find, filter, sort, limit } = db.commands.at(-1)!.command;
    const { executionStats } = await db.raw.command({ explain: { find, filter, sort, limit } });
    expect(executionStats.totalKeysExamined).toBeLessThan(30);
  }
});

it('a $near query is counted, and paged only in an order of its own', async () => {
  await Cafe.insertMany([4, 3, 1, 2].map((km) => ({ km, spot: { type: 'Point', coordinates: [km / 111, 0] } })));
  const near = { $geometry: { type: 'Point', coordinates: [0, 0] }, $maxDistance: 3_500 };
  const nearby = Cafe.where({ spot: trusted({ $near: near }) });
  expect(await nearby.count()).toBe(3);
  expect(await nearby.paginate({ size: 2 })).toMatchObject({ items: [{ km: 1 }, { km: 2 }], total: 3 });
  expect(await failure(nearby.page({ size: 2 }))).toMatchObject({ code: 'INVALID_ARGUMENT' });
  expect((await allPages(nearby.orderBy('km', 'desc'), 1)).map(({ km }) => km)).toEqual([3, 2, 1]);
});

it('a cursor does not depend on the name of the class', async () => {
  @Entity('cafes')
  class Minified extends Model {
    @Field(Number) km = 0;
  }
  await Cafe.insertMany([{ km: 1 }, { km: 2 }]);
  const { next } = await Cafe.query().orderBy('km').page({ size: 1 });
  expect((await Minified.query().orderBy('km').page({ size: 1, after: next })).items).toMatchObject([{ km: 2 }]);
});
