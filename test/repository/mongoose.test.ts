import { Decimal128, ObjectId, UUID } from 'mongodb';
import mongoose from 'mongoose';
import {
  CreatedAt,
  Database,
  Embedded,
  Entity,
  Field,
  Index,
  mapOf,
  Model,
  UpdatedAt,
  Variant,
  Version,
} from 'tacit-odm';
import { afterAll, beforeAll, expect, it } from 'vitest';
import { failure, useDatabase } from '../support/harness.js';
import { serverUri } from '../support/server.js';

@Embedded()
class Line {
  @Field(String) sku!: string;
  @Field(Number) quantity!: number;
}

@Entity('orders')
@Index({ customerId: 1, createdAt: -1 })
@Index({ coupon: 1 }, { unique: true, sparse: true })
class Order extends Model {
  @Field(String, { unique: true }) reference!: string;
  @Field(String, { optional: true, index: 'text' }) note?: string;
  @Field(String, { optional: true }) coupon?: string;
  @Field(ObjectId, { optional: true }) customerId?: ObjectId;
  @Field(Decimal128, { optional: true }) total?: Decimal128;
  @Field(UUID, { optional: true }) token?: UUID;
  @Field(Buffer, { optional: true }) receipt?: Buffer;
  @Field([() => Line]) lines: Line[] = [];
  @Field(mapOf(() => Line)) extras = new Map<string, Line>();
  @Version({ name: '__v' }) version!: number;
  @CreatedAt() createdAt!: Date;
  @UpdatedAt() updatedAt!: Date;
}

@Variant('Gift')
class GiftOrder extends Order {
  @Field(String, { unique: true }) card!: string;
}

const db = useDatabase();
const connection = mongoose.createConnection(serverUri(), { dbName: db.name });
const line = new mongoose.Schema({ sku: String, quantity: Number, warehouse: String });
const schema = new mongoose.Schema(
  {
    reference: { type: String, unique: true },
    note: { type: String, text: true },
    coupon: { type: String, unique: true, sparse: true },
    customerId: 'ObjectId',
    total: 'Decimal128',
    token: 'UUID',
    receipt: Buffer,
    lines: [line],
    extras: { type: Map, of: line },
    audit: { by: String },
  },
  { timestamps: true, optimisticConcurrency: true },
).index({ customerId: 1, createdAt: -1 });
const Theirs = connection.model<any>('Order', schema);
const TheirGift = Theirs.discriminator<any>('Gift', new mongoose.Schema({ card: { type: String, unique: true } }));

let ours: Database;
let indexes: object[];
beforeAll(async () => {
  await Promise.all([Theirs.init(), TheirGift.init()]);
  indexes = await db.raw.collection('orders').indexes();
  ours = await Database.connect(serverUri(), { database: db.name, models: [Order, GiftOrder] });
});
afterAll(() => Promise.all([connection.close(), ours.close()]));

it("connect takes Mongoose's indexes as its own", async () => {
  expect(indexes).toHaveLength(6);
  expect(await db.raw.collection('orders').indexes()).toEqual(indexes);
  expect(await ours.diffIndexes()).toEqual([]);
});

it('Mongoose reads back whole what Tacit has read, edited and saved', async () => {
  const token = new UUID();
  await TheirGift.create({
    reference: 'A1',
    card: 'Dear Ann',
    customerId: new ObjectId().toHexString(),
    total: '10.50',
    token: token.toString(),
    receipt: Buffer.from('paid'),
    lines: [
      { sku: 'a', quantity: 1, warehouse: 'north' },
      { sku: 'b', quantity: 2, warehouse: 'south' },
    ],
    extras: { wrap: { sku: 'w', quantity: 1, warehouse: 'east' } },
    audit: { by: 'bo' },
  });
  const before = JSON.parse(JSON.stringify(await Theirs.findOne()));

  const order = await Order.where('reference', 'A1').firstOrFail();
  expect(order).toBeInstanceOf(GiftOrder);
  expect(order).toMatchObject({ version: 0, token, total: new Decimal128('10.50'), receipt: Buffer.from('paid') });
  order.lines.reverse()[0]!.quantity = 5;
  order.extras.get('wrap')!.quantity = 3;
  order.total = new Decimal128('12.00');
  await order.save();

  const after = await Theirs.findOne();
  await after.validate();
  expect(after).toBeInstanceOf(TheirGift);
  expect(JSON.parse(JSON.stringify(after))).toEqual({
    ...before,
    total: { $numberDecimal: '12.00' },
    lines: [{ ...before.lines[1], quantity: 5 }, before.lines[0]],
    extras: { wrap: { ...before.extras.wrap, quantity: 3 } },
    updatedAt: order.updatedAt.toISOString(),
    __v: 1,
  });
});

it('Mongoose reads and edits what Tacit has created, and each sees when the other was first', async () => {
  const order = await GiftOrder.create({ reference: 'B2', card: 'Hi', lines: [{ sku: 'a', quantity: 1 }] });
  const theirs = await TheirGift.findOne({ reference: 'B2' });
  expect(theirs.createdAt).toEqual(order.createdAt);
  theirs.card = 'Hello';
  await theirs.save();

  order.card = 'Hey';
  expect((await failure(order.save())).code).toBe('STALE_DOCUMENT');
  expect(await order.reload()).toMatchObject({ card: 'Hello', lines: [{ sku: 'a', quantity: 1 }] });
  order.card = 'Hey';
  await order.save();
  theirs.card = 'Howdy';
  expect((await failure(theirs.save())).name).toBe('VersionError');
});
