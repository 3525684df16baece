import type { Decimal128 } from 'mongodb';
import { changesOf, fill, fromDocument, increment, isModified, load, Model, type Ref, toDocument } from 'tacit-odm';
import { type Address, Customer, customers, type Line, Order, orders, plains } from './models.js';

type Equal<A, B> = (<T>() => T extends A ? 1 : 2) extends <T>() => T extends B ? 1 : 2 ? true : false;
declare function typeOf<Actual>(value: Actual): { is<Expected>(proof: Equal<Actual, Expected>): void };
declare const order: Order;

typeOf(fill(order, {}, { only: ['note', 'address.city'] })).is<Order>(true);
typeOf(await increment(order, 'address.zip', 1, { touch: false })).is<Order>(true);
typeOf(changesOf(order).number?.after).is<number | undefined>(true);
typeOf(changesOf(order).address?.before).is<Address | undefined>(true);
typeOf(fromDocument(Order, toDocument(order))).is<Order>(true);
isModified(await plains.firstOrFail(), 'text');
// @ts-expect-error no such field
fill(order, {}, { only: ['nte'] });
// @ts-expect-error no such path
isModified(order, 'address.cty');
// @ts-expect-error not a number
await increment(order, 'status', 1);
// @ts-expect-error a relation is no field
changesOf(order).customer;

// Inside a method, `this` has an open type.
export class Parcel extends Model {
  load = 0;
  isNew = false;
  lines: Line[] = [];
  customer?: Ref<Customer>;
  #secret = 1;
  protected weight = 1;

  async hook(): Promise<this> {
    typeOf(changesOf(this).load?.after).is<number | undefined>(true);
    typeOf((await load(this, 'customer')).customer.name).is<string>(true);
    isModified(this, 'lines.sku');
    // @ts-expect-error no such field
    isModified(this, 'lode');
    return fill(await increment(this, 'load', this.#secret), {}, { only: ['isNew'] });
  }
}

typeOf((await load(new Parcel(), 'customer')).customer.name).is<string>(true);
const loaded = await load(order, 'customer.orders', 'lines.product');
typeOf(loaded.customer.orders.map(({ number }) => number)).is<number[]>(true);
typeOf(loaded.lines.map(({ product }) => product.title)).is<string[]>(true);
await loaded.save();
export const asOrder: Order = loaded;
typeOf((await load([order], 'customer'))[0]!.customer.name).is<string>(true);
typeOf((await load(new Customer(), 'orders', (all) => all.limit(1))).orders[0]!.number).is<number>(true);
// @ts-expect-error no such relation
await load(order, 'custmer');

const recent = await customers.include('orders', (all) => all.where('paid', true).select('number')).firstOrFail();
typeOf(recent.orders.map(({ number }) => number)).is<number[]>(true);
// @ts-expect-error not selected
recent.orders[0]!.status;
// @ts-expect-error a field of the owner
customers.include('orders', (all) => all.where('name', 'x'));
const deep = await orders.include('lines.product', (all) => all.include('maker')).firstOrFail();
typeOf(deep.lines.map(({ product }) => product.maker.name)).is<string[]>(true);
const referred = await customers.include('referrer', (all) => all.withCount('orders')).firstOrFail();
typeOf(referred.referrer?.ordersCount).is<number | undefined>(true);
typeOf((await orders.withCount('customer.orders').firstOrFail()).customer.ordersCount).is<number>(true);

typeOf((await orders.paginate({ size: '10', page: '2' })).items).is<Order[]>(true);
// @ts-expect-error a page or an offset
await orders.paginate({ page: 1, offset: 1 });
typeOf(await orders.findOrFail('any text')).is<Order>(true);
typeOf(await orders.distinct('tags')).is<string[]>(true);
typeOf(await orders.sum('lines.quantity')).is<number>(true);
typeOf(await orders.sum('big')).is<bigint>(true);
typeOf(await orders.avg('price')).is<Decimal128 | null>(true);
typeOf(await orders.max('closedAt')).is<Date | null>(true);
// @ts-expect-error not a number
await orders.sum('status');
