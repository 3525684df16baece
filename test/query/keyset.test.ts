import fc from 'fast-check';
import { Decimal128, Double, Long, ObjectId, UUID } from 'mongodb';
import { beforeEach, describe, expect, test } from 'vitest';
import { encodeCursor } from '../../src/query/cursor.js';
import type { Query, QueryPlan } from '../../src/query/index.js';
import { schemaOf } from '../../src/schema/index.js';
import { Animal, Cat, Dog, Item, Product } from './models.js';
import { refusal, useServer } from './support.js';

const { collection, query, seed } = useServer('query_keyset');
const items = query(Item);

async function pagesOf(paged: Query<any, any>, size: number) {
  const pages: any[][] = [];
  let after: string | null = null;
  do {
    const page: { items: any[]; next: string | null } = await paged.page({ size, after });
    pages.push(page.items);
    after = page.next;
    if (pages.length > 100) throw new Error('The pages do not end.');
  } while (after !== null);
  return pages;
}

describe('pages', () => {
  test('hold each document once and in order, whatever the sort, the ties and the gaps', async () => {
    const decimals = ['1.0', '1.00', '-2', 'NaN'].map((text) => Decimal128.fromString(text));
    const uuid = (digit: string) => new UUID(digit.repeat(32));
    const document = fc.record(
      {
        rank: fc.constantFrom(null, 1, new Double(1), Long.fromInt(2), 2.5, -Infinity, NaN),
        note: fc.constantFrom(null, '', 'a', '$n', 'é'),
        flag: fc.boolean(),
        due: fc.constantFrom(null, new Date(-1), new Date(1)),
        big: fc.constantFrom(1n, 2n ** 60n, 2n ** 60n + 1n),
        price: fc.constantFrom(...decimals),
        token: fc.constantFrom(uuid('1'), uuid('f')),
        bytes: fc.constantFrom(Buffer.from('b'), Buffer.from('aa')),
        cost: fc.constantFrom(1, 2),
        a: fc.constantFrom(null, {}, { c: 'x' }, { c: 'y' }),
        stock: fc.constantFrom({}, { k: 1 }, { k: 2 }),
      },
      { requiredKeys: [] },
    );
    const path = fc.constantFrom(
      'rank',
      'note',
      'flag',
      'due',
      'big',
      'price',
      'token',
      'bytes',
      'cost',
      'address.city',
      'stock.k',
      '_id',
    );
    const sort = fc.uniqueArray(fc.tuple(path, fc.constantFrom('asc', 'desc')), {
      maxLength: 3,
      selector: ([key]) => key,
    });

    await fc.assert(
      fc.asyncProperty(
        fc.array(document, { minLength: 8, maxLength: 16 }),
        sort,
        fc.integer({ min: 1, max: 4 }),
        async (documents, keys, size) => {
          await seed(
            Item,
            documents.map((fields) => ({ ...fields })),
          );
          const sorted = keys.reduce(
            (built, [key, direction]) => built.orderBy(key, direction),
            items.select('number'),
          );
          const expected = await sorted.orderBy('_id', keys.at(-1)?.[1]).all();
          const pages = await pagesOf(sorted, size);
          expect(pages.flat().map(({ _id }) => _id)).toEqual(expected.map(({ _id }: any) => _id));
          expect(pages).toHaveLength(Math.ceil(documents.length / size));
        },
      ),
      { seed: 1, numRuns: 80 },
    );
  });

  test('are one empty page when nothing matches', async () => {
    await seed(Item, []);
    expect(await items.page({ size: 5 })).toEqual({ items: [], next: null });
  });

  test('keep the filter, with an or of its own', async () => {
    await seed(
      Item,
      [1, 2, 3, 4, 5].map((n) => ({ n })),
    );
    const pages = await pagesOf(items.where('number', '<', 3).orWhere('number', 5).orderBy('number'), 1);
    expect(pages.flat().map(({ n }) => n)).toEqual([1, 2, 5]);
  });

  test('go on when the last item is deleted and earlier ones are inserted', async () => {
    await seed(
      Product,
      ['b', 'c', 'd'].map((_id) => ({ _id })),
    );
    const { next } = await query(Product).page({ size: 2 });
    await collection(Product).deleteOne({ _id: 'c' });
    await collection(Product).insertOne({ _id: 'a' });
    expect(await query(Product).page({ size: 2, after: next })).toEqual({ items: [{ _id: 'd' }], next: null });
  });

  test.each(['asc', 'desc'] as const)('deep in an index cost as little as the first, %s', async (direction) => {
    await seed(
      Item,
      Array.from({ length: 1000 }, (_, index) => ({ n: index % 100 })),
    );
    await collection(Item).createIndex({ n: 1, _id: 1 });
    const plans: QueryPlan[] = [];
    const sorted = query(Item, plans).orderBy('number', direction);
    await sorted.page({ size: 10, after: (await sorted.page({ size: 505 })).next });
    const { filter, sort, limit } = plans[1]!;
    const { executionStats } = await collection(Item).find(filter, { sort, limit }).explain('executionStats');
    expect(executionStats.nReturned).toBe(11);
    expect(executionStats.totalKeysExamined).toBeLessThan(30);
  });

  test.each<[string, Query<Item, any>, string]>([
    ['a hidden field', items.orderBy('secret'), 'hidden'],
    ['a field inside a hidden one', items.orderBy('vault.sku'), 'hidden'],
    ['an array', items.orderBy('tags'), 'array'],
    ['a field in an array', items.orderBy('lines.sku'), 'array'],
    ['a free-form field', items.orderBy('extra'), 'scalar'],
    ['text relevance', items.orderBy({ $textScore: 'desc' }), '$textScore'],
    ['skip', items.skip(1), 'skip()'],
  ])('refuse %s', async (_, paged, message) => {
    await expect(paged.page({ size: 1 })).rejects.toEqual(refusal('INVALID_ARGUMENT', message));
  });

  test.each([0, -1, 1.5, NaN, '2', undefined])('refuse the size %j', async (size: any) => {
    await expect(items.page({ size })).rejects.toEqual(refusal('INVALID_ARGUMENT', 'size'));
  });
});

describe('a cursor', () => {
  const byNumber = items.orderBy('number');
  const invalid = refusal('INVALID_CURSOR');
  let cursor: string;

  beforeEach(async () => {
    await seed(
      Item,
      [1, 2, 3].map((n) => ({ _id: new ObjectId(String(n).repeat(24)), n })),
    );
    cursor = (await byNumber.page({ size: 1 })).next!;
  });

  test('keeps its format', () => {
    expect(cursor).toMatchInlineSnapshot(`"AutqRaLsiVd7iz3CvSMAAAAEdgAbAAAAEDAAAQAAAAcxABEREREREREREREREQAA"`);
  });

  test('of version 1, as 0.1.0 made it, still works', async () => {
    const after = 'AbzQgVF4mWuZIMh-JyMAAAAEdgAbAAAAEDAAAQAAAAcxABEREREREREREREREQAA';
    expect((await byNumber.page({ size: 5, after })).items.map(({ n }) => n)).toEqual([2, 3]);
    await expect(items.orderBy('rank').page({ size: 5, after })).rejects.toEqual(invalid);
  });

  test('of version 1 still works for a variant, with a collation and a missing value', async () => {
    const dogs = ['Cy', 'bo', 'Bo', 'BO', 'Al'].map((name, n) => ({
      _id: new ObjectId(`${n}`.repeat(24)),
      name,
      __t: 'dog',
    }));
    await seed(Animal, dogs);
    const sorted = query(Dog)
      .orderBy({ name: 'desc', age: 'asc' })
      .options({ collation: { locale: 'en', strength: 2 } });
    const after = 'AV4_4huC4IUDw0qEEikAAAAEdgAhAAAAAjAAAwAAAEJvAAoxAAcyACIiIiIiIiIiIiIiIgAA';
    expect((await sorted.page({ size: 5, after })).items.map(({ name }) => name)).toEqual(['BO', 'Al']);
  });

  test('is refused with any character changed, added or cut off', async () => {
    const damaged: any[] = [`${cursor}A`, `${cursor}=`, ` ${cursor}`, 5, {}, [cursor]];
    for (let index = 0; index < cursor.length; index++) {
      damaged.push(
        cursor.slice(0, index),
        cursor.slice(0, index) + (cursor[index] === 'A' ? 'B' : 'A') + cursor.slice(index + 1),
      );
    }
    for (const after of damaged) await expect(byNumber.page({ size: 1, after })).rejects.toEqual(invalid);
  });

  test('is refused by another sort, collation or model', async () => {
    for (const other of [
      items,
      items.orderBy('number', 'desc'),
      items.orderBy('rank'),
      byNumber.options({ collation: { locale: 'en' } }),
    ]) {
      await expect(other.page({ size: 1, after: cursor })).rejects.toEqual(invalid);
    }
    await seed(Animal, [{ __t: 'dog' }, { __t: 'dog' }]);
    const { next } = await query(Dog).page({ size: 1 });
    await expect(query(Cat).page({ size: 1, after: next })).rejects.toEqual(invalid);
  });

  test('that is forged with a right checksum can only name a position', async () => {
    const order = { schema: schemaOf(Item), sort: { n: 1, _id: 1 }, collation: undefined };
    const page = (...values: unknown[]) => byNumber.page({ size: 5, after: encodeCursor(order, { values }) });
    const id = new ObjectId();
    expect((await page(2.5, id)).items.map(({ n }) => n)).toEqual([3]);
    for (const values of [
      [{ $ne: null }, id],
      [/./, id],
      ['many', id],
      [[1], id],
      [1, { $ne: null }],
      [1, null],
      [1],
    ]) {
      await expect(page(...values)).rejects.toEqual(invalid);
    }
  });
});
