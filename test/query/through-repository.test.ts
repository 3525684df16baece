import { ObjectId } from 'mongodb';
import { DB, trusted } from 'tacit-odm';
import { expect, test } from 'vitest';
import { useDatabase } from '../support/harness.js';
import { Animal, Dog, Item, Product } from './models.js';
import { refusal } from './support.js';

const { raw } = useDatabase({ models: [Item, Product, Animal] });
const items = () => DB.repository(Item);

test('pages follow what is stored, and not the defaults or the program types that instances show', async () => {
  const documents = [
    { status: 'paid', cost: 1 },
    {},
    { status: 'open', cost: 2 },
    { cost: 2 },
    { big: 2n ** 60n },
    { status: 'open', n: 7n },
  ];
  await raw.collection('items').insertMany(documents.map((fields, n) => ({ n, ...fields })));

  for (const path of ['status', 'cost', 'big', 'number'] as const) {
    for (const direction of ['asc', 'desc'] as const) {
      const sorted = items().query().select('note').orderBy(path, direction);
      const seen = [];
      for (let after: string | null | undefined; after !== null && seen.length < 20;) {
        const page = await sorted.page({ size: 1, after });
        seen.push(...page.items.map(({ _id }) => _id));
        after = page.next;
      }
      expect(seen).toEqual((await sorted.orderBy('_id', direction).all()).map(({ _id }) => _id));
    }
  }
});

test('a select still loads the relations that it includes', async () => {
  await DB.repository(Product).create({ code: 'p', title: 'Pen' });
  await items().create({ number: 1, productCode: 'p', lines: [{ sku: 'x', productCode: 'p' }] });
  const item = await items().query().select('lines.sku').include('product', 'lines.product').firstOrFail();
  expect([item.product.title, item.lines?.map((line) => line.product.title)]).toEqual(['Pen', ['Pen']]);
});

test('select and include also take a list', async () => {
  await DB.repository(Product).create({ code: 'p', title: 'Pen' });
  await items().create({ number: 1, note: 'n', tags: ['a'], productCode: 'p' });
  const item = await items().query().select(['number', 'note']).include(['product']).firstOrFail();
  expect(item).toMatchObject({ number: 1, note: 'n', tags: undefined, product: { title: 'Pen' } });
});

test('an element that was projected alone cannot be saved over its array', async () => {
  await items().create({ number: 1, lines: [{ sku: 'x' }, { sku: 'y' }] });
  const item = (await items().findOne({}, { projection: { lines: { $elemMatch: { sku: 'y' } } } }))!;
  item.lines![0]!.quantity = 5;
  await expect(items().save(item)).rejects.toEqual(refusal('VALIDATION_FAILED', 'in part'));
  expect((await items().query().firstOrFail()).lines).toMatchObject([{ sku: 'x' }, { sku: 'y', quantity: 1 }]);
});

test('what an upsert inserts loads as its variant and can be saved', async () => {
  await DB.repository(Dog).updateOne({ name: 'Rex' }, { $inc: { age: 1 } }, { upsert: true });
  const dog = await DB.repository(Animal).query().firstOrFail();
  expect(dog).toBeInstanceOf(Dog);
  dog.age = 2;
  expect(await DB.repository(Animal).save(dog)).toMatchObject({ tricks: 0, zone: 'north', version: 2 });
});

test("the builder's update takes array filters, and a bad query dooms no transaction", async () => {
  const _id = new ObjectId();
  await DB.transaction(async () => {
    await items().create({ _id, number: 1, tags: ['a', 'b'] });
    await expect(items().where('_id', 'nope').delete()).rejects.toEqual(refusal('INVALID_FILTER'));
    await items()
      .query()
      .update({ 'tags.$[tag]': 'c' }, { arrayFilters: [{ tag: trusted({ $gt: 'a' }) }] });
  });
  expect((await items().where('_id', 'in', [_id.toHexString()]).firstOrFail()).tags).toEqual(['a', 'c']);
});
