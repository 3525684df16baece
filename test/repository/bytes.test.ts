import { setImmediate } from 'node:timers/promises';
import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import { Binary, Decimal128, MinKey, ObjectId, UUID } from 'mongodb';
import { DB, Embedded, Entity, Field, Model } from 'tacit-odm';
import { describe, expect, it } from 'vitest';
import { failure, useDatabase } from '../support/harness.js';

@Embedded()
class Line {
  @Field(String) sku!: string;
  @Field(Number) quantity = 1;
}

@Entity('orders')
class Order extends Model {
  @Field(String) customer!: string;
  @Field([() => Line]) lines: Line[] = [];
  @Field(Buffer, { optional: true }) scan?: Buffer;
  @Field(UUID, { optional: true }) token?: UUID;
  @Field(Decimal128, { optional: true }) sum?: Decimal128;
  @Field(Object, { optional: true }) free?: unknown;
}

const db = useDatabase();
const orders = db.raw.collection('orders');

describe('a list that is loaded from bytes', () => {
  it('saves just what was edited, and undeclared fields move with their element', async () => {
    const _id = new ObjectId();
    const lines = [
      { note: 'fragile', sku: 'a' },
      { quantity: 2, sku: 'b' },
    ];
    await orders.insertOne({ _id, lines, legacy: true, customer: 'Zoë' });
    const [order] = await Order.find();
    db.sent();
    await order!.save();
    expect(db.sent()).toEqual([]);
    order!.lines.reverse();
    await order!.save();
    expect(await db.stored('orders')).toEqual([{ _id, lines: lines.toReversed(), legacy: true, customer: 'Zoë' }]);
  });

  it('holds unusual documents too, and names one that does not fit', async () => {
    await orders.insertMany([{ customer: 'a' }, { customer: '\ufffd', rare: new MinKey() }]);
    expect((await Order.find()).map(({ customer }) => customer)).toEqual(['a', '\ufffd']);
    await orders.insertOne({ customer: 'c', lines: [{ sku: 7 }] });
    expect(await failure(Order.find())).toMatchObject({ code: 'INVALID_STORED_VALUE', path: 'lines.0.sku' });
  });

  it('lets go of its batch while its instances are kept', async () => {
    setFlagsFromString('--expose-gc');
    const collectGarbage = runInNewContext('gc');
    const binaries = {
      scan: Buffer.alloc(20_000),
      token: new UUID(),
      free: [new UUID(), new Binary(Buffer.alloc(1), 128)],
    };
    const usual = { customer: 'a name that is too long to be copied', sum: new Decimal128('1'), ...binaries };
    await orders.insertMany([{ ...usual }, { ...usual, rare: new MinKey() }]);
    const batches: WeakRef<ArrayBuffer>[] = [];
    const kept = [];
    while (kept.length < 10) {
      DB.client.once('commandSucceeded', ({ reply }: any) =>
        batches.push(new WeakRef(reply.cursor.firstBatch[0].buffer)),
      );
      kept.push(await Order.find());
    }
    // A command that the harness has noted holds a part of the reply before it.
    db.sent();
    await setImmediate();
    collectGarbage();
    // The driver itself holds the replies that brought it a cluster time.
    expect(batches.filter((batch) => batch.deref() === undefined).length).toBeGreaterThan(5);
    expect(kept.flat().every(({ scan }) => scan!.equals(usual.scan))).toBe(true);
  });
});
