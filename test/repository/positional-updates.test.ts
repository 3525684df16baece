import { Embedded, Entity, Field, Model } from 'tacit-odm';
import { describe, expect, it } from 'vitest';
import { failure, useDatabase } from '../support/harness.js';

@Embedded()
class Line {
  @Field(String) sku!: string;
  @Field(Number, { min: 0 }) quantity = 0;
  @Field(Number) views = 0;
}

@Entity('carts')
class Cart extends Model {
  @Field([String]) tags: string[] = [];
  @Field([() => Line]) lines: Line[] = [];
}

const db = useDatabase({ models: [Cart], strictUpdates: true });
const seed = (tags: string[]) => Cart.create({ tags, lines: [{ sku: 'x' }, { sku: 'y', quantity: 3 }] });
const filter = { tags: 'open', 'lines.sku': 'y' };
const take = { $inc: { 'lines.$.quantity': -1 } };

describe('$ under strictUpdates', () => {
  it('breaks no rule at a position that the server takes from another array', async () => {
    await seed(['open', 'gift']);
    expect(await failure(Cart.updateOne(filter, take))).toMatchObject({ code: 'VALIDATION_FAILED' });
    expect(await db.stored('carts')).toMatchObject([{ lines: [{ quantity: 0 }, { quantity: 3 }] }]);
  });

  it('leaves no gap where that position is past the end', async () => {
    await seed(['a', 'b', 'c', 'open']);
    const stored = await db.stored('carts');
    expect(await failure(Cart.updateOne(filter, { 'lines.$.views': 1 }))).toMatchObject({ code: 'VALIDATION_FAILED' });
    expect(await db.stored('carts')).toEqual(stored);
  });

  it('stores a valid result beside a condition on another array', async () => {
    await seed(['gift', 'open']);
    await Cart.updateOne(filter, take);
    expect(await db.stored('carts')).toMatchObject([{ lines: [{ quantity: 0 }, { quantity: 2 }] }]);
  });

  it('is one command where the filter tests one array', async () => {
    await seed(['gift', 'open']);
    db.sent();
    await Cart.updateOne({ 'lines.sku': 'y' }, take);
    expect(db.sent()).toEqual(['update']);
  });
});
