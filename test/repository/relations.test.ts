import { ObjectId, UUID } from 'mongodb';
import {
  BelongsTo,
  BelongsToMany,
  type Converter,
  DB,
  DeletedAt,
  Embedded,
  Entity,
  Field,
  HasMany,
  HasOne,
  Id,
  mapOf,
  Model,
  type Ref,
  Variant,
} from 'tacit-odm';
import { beforeEach, expect, it } from 'vitest';
import { failure, useDatabase } from '../support/harness.js';

@Entity('customers')
class Customer extends Model {
  @Field(String) name!: string;
  @Field(String, { hidden: true }) password = 'sesame';
  @Field(ObjectId, { optional: true }) referrerId?: ObjectId;
  @DeletedAt() deletedAt?: Date | null;
  @BelongsTo(() => Customer, 'referrerId') referrer?: Ref<Customer | null>;
  @HasOne(() => Profile, 'owner') profile?: Ref<Profile | null>;
  @HasMany(() => Order, 'customerId') orders?: Ref<Order[]>;
  @HasMany(() => Rush, 'customerId') rushes?: Ref<Rush[]>;
}

@Entity('profiles')
class Profile extends Model {
  @Field(String) owner!: string;
}

@Entity('tags')
class Tag extends Model<UUID> {
  @Id(UUID) override _id = new UUID();
  @Field(String) name!: string;
  @HasMany(() => Order, 'tagIds') orders?: Ref<Order[]>;
}

class Sku {
  constructor(readonly code: string) {}
}
const sku: Converter<Sku, string> = {
  storedAs: String,
  toStored: ({ code }) => code,
  fromStored: (code) => new Sku(code),
};

@Entity('products')
class Product extends Model<Sku> {
  @Id(sku) override _id = new Sku('');
  @HasMany(() => Order, 'bonusCode') bonusOf?: Ref<Order[]>;
}

@Embedded()
class Line {
  @Field(sku) productId!: Sku;
  @BelongsTo(() => Product, 'productId') product?: Ref<Product | null>;
}

@Entity('orders')
class Order extends Model {
  @Field(Number) number!: number;
  @Field(ObjectId, { name: 'c', optional: true }) customerId?: ObjectId;
  @Field([UUID]) tagIds: UUID[] = [];
  @Field([() => Line]) lines: Line[] = [];
  @Field(mapOf(() => Line)) extras = new Map<string, Line>();
  @Field(String, { optional: true }) bonusCode?: string;
  @DeletedAt() deletedAt?: Date | null;
  @BelongsTo(() => Customer, 'customerId') customer?: Ref<Customer | null>;
  @BelongsToMany(() => Tag, 'tagIds') tags?: Ref<Tag[]>;
  @BelongsTo(() => Product, 'bonusCode') bonus?: Ref<Product | null>;
}

@Variant('rush')
class Rush extends Order {}

const db = useDatabase({ models: [Customer, Profile, Tag, Product, Order, Rush] });
const orders = Order.query().orderBy('number');
const customers = Customer.query().orderBy('name');
const numbers = (list: Order[]) => list.map(({ number }) => number);
const queried = () => db.commands.splice(0).map(({ command }) => command.find);

beforeEach(async () => {
  const ann = await Customer.create({ name: 'ann' });
  const bo = await Customer.create({ name: 'bo', referrerId: ann._id });
  await Profile.create({ owner: ann._id.toHexString() });
  const [red, blue] = (await Tag.insertMany([{ name: 'red' }, { name: 'blue' }])).map(({ _id }) => _id);
  const [pen, ink] = (await Product.insertMany([{ _id: new Sku('pen') }, { _id: new Sku('ink') }])).map(({ _id }) => ({
    productId: _id,
  }));
  await Order.insertMany([
    { number: 1, customerId: ann._id, tagIds: [blue!, new UUID(), red!], lines: [pen!, ink!], bonusCode: 'ink' },
    Object.assign(new Rush(), { number: 2, customerId: ann._id, tagIds: [red!] }),
    { number: 3, customerId: bo._id, extras: { gift: pen! } },
    { number: 4, customerId: new ObjectId() },
    { number: 5 },
  ]);
  db.sent();
});

it('BelongsTo gives the owner, shared among its rows, or null', async () => {
  const found = await orders.include('customer').all();
  expect(found.map(({ customer }) => customer && customer.name)).toEqual(['ann', 'ann', 'bo', null, null]);
  expect(found[0]!.customer).toBe(found[1]!.customer);
  expect(queried()).toEqual(['orders', 'customers']);
});

it("BelongsToMany keeps the keys' order, and leaves out what is missing", async () => {
  const found = await orders.include('tags').all();
  expect(found.map(({ tags }) => tags.map(({ name }) => name))).toEqual([['blue', 'red'], ['red'], [], [], []]);
  expect(queried()).toEqual(['orders', 'tags']);
});

it('HasOne and HasMany find the rows that hold the id: as text, in an array, or in one variant', async () => {
  const [ann, bo] = await customers.include('profile', 'orders', 'rushes').all();
  expect([ann!.profile, bo!.profile]).toEqual([expect.any(Profile), null]);
  expect([ann!.orders, ann!.rushes, bo!.orders, bo!.rushes].map(numbers)).toEqual([[1, 2], [2], [3], []]);
  expect(ann!.orders[1]).toBeInstanceOf(Rush);
  expect(queried()).toEqual(['customers', 'profiles', 'orders', 'orders']);
  const tags = await Tag.query().orderBy('name').include('orders').all();
  expect(tags.map((tag) => numbers(tag.orders))).toEqual([[1], [1, 2]]);
});

it('nested paths take one query for each relation, through arrays, maps and the same model', async () => {
  const found = await orders
    .include('customer.referrer.profile', 'customer.orders', 'lines.product', 'extras.product')
    .all();
  expect(found[2]!.customer!.referrer!.profile).toBeInstanceOf(Profile);
  expect(numbers(found[0]!.customer!.orders)).toEqual([1, 2]);
  expect(found[0]!.lines.map(({ product }) => product!._id.code)).toEqual(['pen', 'ink']);
  expect(found[2]!.extras.get('gift')!.product!._id.code).toBe('pen');
  expect(queried()).toEqual(['orders', 'customers', 'customers', 'profiles', 'orders', 'products', 'products']);
});

it('a converted id matches a key of its stored type, from both sides', async () => {
  expect((await orders.include('bonus').firstOrFail()).bonus).toMatchObject({ _id: new Sku('ink') });
  const products = await Product.query().orderBy('_id').include('bonusOf').all();
  expect(products.map(({ bonusOf }) => numbers(bonusOf))).toEqual([[1], []]);
});

it('no query is sent when there is no key', async () => {
  await Order.where('number', 5).include('customer.orders', 'tags').all();
  await Order.where('number', 6).include('customer').all();
  expect(queried()).toEqual(['orders', 'orders']);
});

it('more keys than one query takes are all looked up, and each document is given once', async () => {
  const [red, blue] = (await Tag.query().orderBy('name', 'desc').all()).map(({ _id }) => _id);
  const unknown = Array.from({ length: 50_000 }, (_, index) => new UUID(index.toString(16).padStart(32, '0')));
  await Order.updateOne({ number: 5 }, { tagIds: [red!, ...unknown, blue!] });
  db.sent();
  expect((await Order.where('number', 5).include('tags').firstOrFail()).tags).toMatchObject([
    { name: 'red' },
    { name: 'blue' },
  ]);
  expect(queried()).toEqual(['orders', 'tags', 'tags']);
});

it('soft-deleted documents are left out, also when the owners include them', async () => {
  await Order.deleteOne({ number: 1 });
  await Customer.deleteOne({ name: 'bo' });
  expect(numbers((await customers.include('orders').firstOrFail()).orders)).toEqual([2]);
  expect((await Order.where('number', 3).withDeleted().include('customer').firstOrFail()).customer).toBeNull();
});

it('works with select, pages and streams, and passes the read options on', async () => {
  const query = orders.select('number').include('customer').options({ comment: 'why', batchSize: 3 });
  expect((await query.page({ size: 1 })).items).toMatchObject([{ customer: { name: 'ann' } }]);
  expect(db.commands.splice(0).map(({ command }) => command.comment)).toEqual(['why', 'why']);
  const names = [];
  for await (const { customer } of query.stream()) names.push(customer?.name);
  expect(names).toEqual(['ann', 'ann', 'bo', undefined, undefined]);
  expect(db.sent()).toEqual(['find', 'find', 'getMore', 'find']);
});

it('a related instance saves by itself, and is in JSON but never in the stored owner', async () => {
  const order = await orders.include('customer', 'lines.product').firstOrFail();
  order.customer!.name = 'anne';
  db.sent();
  await order.save();
  expect(db.sent()).toEqual([]);
  await order.customer!.save();
  order.lines.pop();
  await order.save();
  expect(await Customer.exists({ name: 'anne' })).toBe(true);
  const [stored] = await db.stored('orders', { number: 1 });
  expect([stored!.customer, stored!.lines]).toEqual([undefined, [{ productId: 'pen' }]]);
  expect(order.toJSON().customer).toEqual({ _id: order.customerId!.toHexString(), name: 'anne' });
});

it('reload drops a relation whose key has changed', async () => {
  const order = await orders.include('customer', 'tags').firstOrFail();
  await Order.updateOne({ number: 1 }, { customerId: new ObjectId() });
  await order.reload();
  expect(order.customer).toBeUndefined();
  expect(order.tags).toHaveLength(2);
});

it("relations come from their owner's database", async () => {
  const database = `${db.name}_tenant`;
  const tenant = db.client.db(database);
  const { insertedId } = await tenant.collection('customers').insertOne({ name: 'cy' });
  await tenant.collection('orders').insertOne({ number: 1, c: insertedId });
  const order = await DB.repository(Order).within({ database }).query().include('customer').firstOrFail();
  expect(order.customer!.name).toBe('cy');
});

it('an unknown relation is refused before any query', async () => {
  expect((await failure(orders.include('customer.ordres' as never).all())).message).toContain('orders');
  expect(db.sent()).toEqual([]);
});
