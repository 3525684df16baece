import { ObjectId } from 'mongodb';
import { beforeEach, describe, expect, test } from 'vitest';
import { trusted, type Query, type QueryPlan, type Scope } from '../../src/query/index.js';
import { Animal, Dog, Item, Product } from './models.js';
import { refusal, useServer } from './support.js';

const { collection, query, seed } = useServer('query_builder');
const items = query(Item);
const ids = [new ObjectId(), new ObjectId(), new ObjectId(), new ObjectId()];
const numbers = async (found: Query<Item, any>) => (await found.orderBy('number').all()).map((item) => item.n).join('');

beforeEach(() =>
  seed(Item, [
    { _id: ids[0], n: 1, status: 'open', note: 'a whale', tags: ['x', 'y'], secret: 's' },
    { _id: ids[1], n: 2, status: 'paid', note: 'B', tags: ['y'] },
    { _id: ids[2], n: 3, status: 'open', note: 'whale, whale', tags: [] },
    { _id: ids[3], n: 4, status: 'paid', tags: [] },
  ]),
);

describe('conditions', () => {
  test.each([
    ['=', '2'],
    ['!=', '134'],
    ['<', '1'],
    ['<=', '12'],
    ['>', '34'],
    ['>=', '234'],
  ] as const)('compare with %s', async (operator, expected) => {
    expect(await numbers(items.where('number', operator, 2))).toBe(expected);
  });

  test('find by a list of hex ids', async () => {
    const list = [ids[0]!.toHexString(), ids[3]!.toHexString()];
    expect(await numbers(items.where('_id', 'in', list))).toBe('14');
    expect(await numbers(items.where('_id', 'not in', list))).toBe('23');
    expect(await numbers(items.where('_id', 'in', []))).toBe('');
  });

  test('all hold, also when they are on one field', async () => {
    expect(await numbers(items.where('number', '>', 1).where('number', '<', 4).where('number', '!=', 2))).toBe('3');
    expect(await numbers(items.where({ status: 'open' }).where('status', 'paid'))).toBe('');
    const either = (a: number, b: number) => trusted({ $or: [{ number: a }, { number: b }] });
    expect(await numbers(items.where(either(1, 2)).where(either(2, 3)))).toBe('2');
  });

  test('combine from left to right with orWhere', async () => {
    expect(await numbers(items.where('status', 'open').where('number', 1).orWhere('number', '>', 3))).toBe('14');
    expect(
      await numbers(items.where('number', 1).orWhere({ number: 2 }).orWhere('number', 4).where('status', 'paid')),
    ).toBe('24');
    expect(await numbers(items.orWhere('number', 2))).toBe('2');
  });

  test('of a scope form a group', async () => {
    const edges: Scope<Item> = (scoped) => scoped.where('number', 1).orWhere('number', 4);
    expect(await numbers(items.where('status', 'open').apply(edges))).toBe('1');
  });

  test('of the variant and of soft delete bind outside an or', async () => {
    await seed(Animal, [
      { name: 'a', __t: 'dog' },
      { name: 'b', __t: 'cat' },
      { name: 'b', __t: 'dog', deletedAt: new Date() },
    ]);
    const dogs = query(Dog).where('name', 'a').orWhere('name', 'b');
    expect([await dogs.count(), await dogs.withDeleted().count()]).toEqual([1, 2]);
    await query(Dog).where('name', 'b').restore();
    expect(await dogs.count()).toBe(2);
  });
});

describe('a query', () => {
  test('is changed neither by later steps nor by edits to its arguments', async () => {
    const filter = { status: 'open' };
    const open = items.where(filter);
    filter.status = 'paid';
    await open.where('number', 1).limit(1).select('note').all();
    expect(await numbers(open)).toBe('13');
    expect(await items.count()).toBe(4);
  });

  test('sorts, skips, limits and selects', async () => {
    const found = await items
      .orderBy('status', 'desc')
      .orderBy({ number: -1 })
      .skip(1)
      .limit(2)
      .select('number')
      .select('status')
      .all();
    expect(found).toEqual([
      { _id: ids[1], n: 2, status: 'paid' },
      { _id: ids[2], n: 3, status: 'open' },
    ]);
  });

  test('sorts by the relevance of a text search', async () => {
    await collection(Item).createIndex({ note: 'text' });
    expect(await numbers(items.where(trusted({ $text: { $search: 'whale' } })).orderBy({ $textScore: 'desc' }))).toBe(
      '31',
    );
  });

  test("passes the driver's options on", async () => {
    const relaxed = items.options({ collation: { locale: 'en', strength: 2 } }).options({ maxTimeMS: 5000 });
    expect(await numbers(relaxed.where('note', 'b'))).toBe('2');
  });

  test('loads the keys that its relations need', async () => {
    const plans: QueryPlan[] = [];
    await query(Item, plans)
      .select('number')
      .include('product.items', 'lines.product')
      .include('product.items')
      .lockForUpdate()
      .all();
    expect(plans[0]).toMatchObject({ include: ['product.items', 'lines.product'], lock: true });
    expect(plans[0]!.projection!.projection).toEqual({ _id: 1, __t: 1, n: 1, productCode: 1, 'l.productCode': 1 });
  });

  test('ends in first, exists, stream and explain', async () => {
    const none = items.where('number', 9);
    expect([await none.first(), await none.exists(), await items.exists()]).toEqual([null, false, true]);
    expect((await items.orderBy('number', 'desc').firstOrFail()).n).toBe(4);
    const streamed = [];
    for await (const item of items.where('status', 'paid').orderBy('number').stream()) streamed.push(item.n);
    expect(streamed).toEqual([2, 4]);
    expect((await none.explain('executionStats')).executionStats.nReturned).toBe(0);
  });

  test('updates and deletes every match', async () => {
    await items.where('tags', 'y').update({ 'tags.$[tag]': 'z' }, { arrayFilters: [{ tag: 'y' }] });
    expect(await numbers(items.where('tags', 'z'))).toBe('12');
    await items.where('status', 'open').delete();
    expect(await numbers(items)).toBe('24');
  });

  test('names the model and the fields, but no value, when nothing is found', async () => {
    const missing = items.where('secret', 'hunter2').orWhere({ 'lines.0.sku': 'x', 'stock.private': 1 });
    await expect(missing.firstOrFail()).rejects.toMatchObject({
      code: 'NOT_FOUND',
      message: 'No Item was found for the conditions on secret, lines.sku, stock. Use first() if there may be none.',
    });
  });
});

describe('a bad step', () => {
  const loose: any = items;

  test.each(['first', 'firstOrFail', 'all', 'count', 'exists', 'delete', 'restore', 'explain', 'update', 'page'])(
    'makes %s reject',
    async (terminal) => {
      const bad = loose.where('number', undefined).orWhere('number', 1);
      const argument = { update: { note: 'x' }, page: { size: 1 } }[terminal];
      await expect(bad[terminal](argument)).rejects.toEqual(refusal('INVALID_FILTER', 'undefined'));
      expect(await items.count()).toBe(4);
    },
  );

  test('makes a stream reject when it is read', async () => {
    await expect(loose.where('nmber', 1).stream().next()).rejects.toEqual(refusal('INVALID_FILTER', 'nmber'));
  });

  test.each<[string, unknown[], string]>([
    ['where', [], 'INVALID_FILTER'],
    ['where', ['number'], 'INVALID_FILTER'],
    ['where', [undefined, 1], 'INVALID_FILTER'],
    ['where', ['number', '!=', undefined], 'INVALID_FILTER'],
    ['where', ['number', '$ne', 1], 'INVALID_FILTER'],
    ['where', ['number', 'not in', 1], 'INVALID_FILTER'],
    ['where', ['extra', 'in', [/./]], 'INVALID_FILTER'],
    ['orWhere', [{}], 'INVALID_FILTER'],
    ['select', ['nmber'], 'INVALID_FILTER'],
    ['orderBy', ['number', 'up'], 'INVALID_ARGUMENT'],
    ['limit', [0], 'INVALID_ARGUMENT'],
    ['limit', [-1], 'INVALID_ARGUMENT'],
    ['limit', [0.5], 'INVALID_ARGUMENT'],
    ['limit', [NaN], 'INVALID_ARGUMENT'],
    ['limit', [undefined], 'INVALID_ARGUMENT'],
    ['skip', [-1], 'INVALID_ARGUMENT'],
    ['include', ['lines'], 'INVALID_ARGUMENT'],
    ['include', ['product.itms'], 'INVALID_ARGUMENT'],
    ['options', [{ session: null }], 'INVALID_ARGUMENT'],
    ['apply', [() => undefined], 'INVALID_ARGUMENT'],
    ['apply', [() => query(Product)], 'INVALID_ARGUMENT'],
  ])('is refused: %s %j', async (step, parameters, code) => {
    await expect(loose[step](...parameters).all()).rejects.toEqual(refusal(code));
  });

  test('is a skip or a limit before a write', async () => {
    const refused = refusal('INVALID_ARGUMENT', 'every match');
    await expect(items.limit(1).delete()).rejects.toEqual(refused);
    await expect(items.skip(1).update({ note: 'x' })).rejects.toEqual(refused);
    await expect(query(Dog).limit(1).restore()).rejects.toEqual(refused);
    expect(await numbers(items.where('note', '!=', 'x'))).toBe('1234');
  });
});

test('queries that are built from one chain of orWhere or select calls do not share later steps', async () => {
  const plans: QueryPlan[] = [];
  const base = query(Item, plans).where('number', 1).orWhere('number', 2).select('note');
  const branches = [base.orWhere('number', 3).select('rank'), base.orWhere('number', 4).select('flag'), base];
  for (const branch of branches) await branch.all();
  expect(plans.map(({ filter }) => filter.$or.map(({ n }: any) => n))).toEqual([
    [1, 2, 3],
    [1, 2, 4],
    [1, 2],
  ]);
  expect(plans.map(({ projection }) => ['rank', 'flag'].filter((name) => name in projection!.projection))).toEqual([
    ['rank'],
    ['flag'],
    [],
  ]);
});
