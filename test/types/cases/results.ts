import type { ObjectId } from 'mongodb';
import type { IdOf, Page, Projection } from 'tacit-odm';
import { customers, orders, type Customer, type Order, type Plain, type Product } from './models.js';

type Equal<A, B> = (<T>() => T extends A ? 1 : 2) extends <T>() => T extends B ? 1 : 2 ? true : false;
declare function typeOf<Actual>(value: Actual): { is<Expected>(proof: Equal<Actual, Expected>): void };

typeOf(await orders.first()).is<Order | null>(true);
typeOf(await orders.where('number', 1).all()).is<Order[]>(true);
typeOf(await orders.page({ size: 1, after: null })).is<Page<Order>>(true);
export const ids: [
  Equal<IdOf<Order>, ObjectId | string>,
  Equal<IdOf<Plain>, ObjectId | string>,
  Equal<IdOf<Product>, string>,
  Equal<IdOf<{ code: number; tags: boolean[]; area(): Date }>, ObjectId | string | number>,
] = [true, true, true, true];

const picked = await orders.select('number', 'note', 'address.city', 'lines.sku').firstOrFail();
typeOf(picked.number).is<number>(true);
typeOf(picked.note).is<string | undefined>(true);
typeOf(picked._id).is<ObjectId>(true);
typeOf(picked.address.format()).is<string>(true);
typeOf(picked.lines.map((line) => line.sku)).is<string[]>(true);
typeOf(picked.total()).is<number>(true);
await picked.save();
// @ts-expect-error not selected
picked.status;
// @ts-expect-error not selected in an embedded object
picked.address.zip;
// @ts-expect-error not selected in an array
picked.lines[0]!.quantity;
// @ts-expect-error a typo
orders.select('nmber');

const listed = await orders.select(['number', 'note']).include(['customer']).firstOrFail();
typeOf([listed.number, listed.customer.name] as const).is<readonly [number, string]>(true);
// @ts-expect-error not in the list
listed.status;
// @ts-expect-error a typo in a list
orders.select(['number', 'nmber']);
// @ts-expect-error a typo in a list
orders.include(['custmer']);

const twice = await orders.select('number').select('status').where('paid', true).firstOrFail();
typeOf([twice.number, twice.status] as const).is<readonly [number, 'open' | 'paid']>(true);
// @ts-expect-error selected by neither call
twice.paid;

const loaded = await orders.include('customer', 'lines.product.maker').firstOrFail();
typeOf(loaded.customer.name).is<string>(true);
typeOf(loaded.lines.map((line) => line.product.maker.name)).is<string[]>(true);
for (const line of loaded.lines) typeOf(line.product.title).is<string>(true);
export const stillAnOrder: Order = loaded;
// @ts-expect-error not included
(await orders.firstOrFail()).customer.name;
// @ts-expect-error not included below
loaded.customer.orders.length;

const chained = await orders.include('lines.product').include('lines.product.maker', 'customer').firstOrFail();
typeOf(chained.lines.map((line) => line.product.maker.name)).is<string[]>(true);

const deep = await customers.include('orders.customer.orders.customer.orders.lines.product', 'referrer').firstOrFail();
typeOf(deep.orders[0]!.customer.orders[0]!.customer.orders[0]!.lines[0]!.product.title).is<string>(true);
export const referrer: Customer | null = deep.referrer;
// @ts-expect-error declared as nullable
deep.referrer.name;

for (const both of [
  await orders.select('number').include('customer').firstOrFail(),
  await orders.include('customer').select('number').firstOrFail(),
  await orders
    .select('number')
    .apply((query) => query.include('customer'))
    .firstOrFail(),
  await orders
    .include('customer')
    .apply((query) => query.select('number'))
    .firstOrFail(),
  await orders
    .include('customer')
    .select('number')
    .apply((query) => query.limit(1))
    .firstOrFail(),
]) {
  typeOf([both.number, both.customer.name] as const).is<readonly [number, string]>(true);
}
const narrow = await orders
  .select('number')
  .apply((query) => query.include('customer'))
  .firstOrFail();
// @ts-expect-error a scope does not bring back what was left out
narrow.status;

// @ts-expect-error a typo
orders.include('custmer');
// @ts-expect-error a typo beside a good path
orders.include('customer', 'lines.prodct');
// @ts-expect-error a typo below a relation
orders.include('customer.ordres');
// @ts-expect-error a field
orders.include('lines');

export const projections: Projection<Order>[] = [
  ['number', 'lines.sku'],
  { number: 1, 'address.city': true, 'lines.$': 1 },
  { tags: { $slice: [1, 2] }, lines: { $elemMatch: { quantity: { $gt: 1 } } } },
  // @ts-expect-error a typo
  { nmber: 1 },
  // @ts-expect-error not an array
  { number: { $slice: 1 } },
];
