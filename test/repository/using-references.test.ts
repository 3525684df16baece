import { DB, Embedded, Entity, Field, Model } from 'tacit-odm';
import { describe, expect, it } from 'vitest';
import { failure, useDatabase } from '../support/harness.js';

@Embedded()
class Line {
  @Field(Number) quantity = 1;
}

@Entity('orders')
class Order extends Model {
  @Field(String) state = 'open';
  @Field([() => Line]) lines: Line[] = [];
  @Field([String]) notes: string[] = [];
}

const { raw, stored, fail } = useDatabase({ models: [Order] });
const otherWriter = (update: object) => raw.collection('orders').updateOne({}, update);

describe('an object that was taken from an instance in using before the transaction', () => {
  it.each([false, true])('has its edit stored once (with a retry: %s)', async (retries) => {
    await raw.collection('orders').insertOne({ lines: [{ quantity: 1 }] });
    const order = await Order.query().firstOrFail();
    const { lines, notes } = order;
    const line = lines[0]!;
    await otherWriter({ $set: { state: 'paid' } });
    if (retries) await fail('commitTransaction', 251);
    await DB.transaction(
      async () => {
        line.quantity += 2;
        notes.push(order.state);
        await order.save();
      },
      { using: [order] },
    );
    expect(await stored('orders')).toMatchObject([{ lines: [{ quantity: 3 }], notes: ['paid'] }]);
  });

  it('may be read but not edited once another writer has changed its field', async () => {
    const order = await Order.create({ lines: [{}] });
    const line = order.lines[0]!;
    await otherWriter({ $set: { 'lines.0.quantity': 7 } });
    const ship = (edit: () => unknown) =>
      DB.transaction(
        async () => {
          edit();
          await Object.assign(order, { state: 'shipped' }).save();
        },
        { using: [order] },
      );
    expect((await failure(ship(() => line.quantity++))).code).toBe('STALE_DOCUMENT');
    expect(await stored('orders')).toMatchObject([{ state: 'open', lines: [{ quantity: 7 }] }]);
    await ship(() => (order.lines[0]!.quantity += line.quantity));
    expect(await stored('orders')).toMatchObject([{ state: 'shipped', lines: [{ quantity: 8 }] }]);
  });
});
