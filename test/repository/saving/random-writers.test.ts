import fc from 'fast-check';
import { BSON } from 'mongodb';
import { DB } from 'tacit-odm';
import { expect, it } from 'vitest';
import { IS_LONG } from '../../support/long.js';
import { containerOf, type Edit, editsOf, firstDocument, mayCancel, shapeOf } from './random-edits.js';
import { type Cart, useShop } from './shop.js';

const { carts, load, sent } = useShop();

const RUNS = Number(process.env.RANDOM_WRITERS_RUNS ?? (IS_LONG ? 200 : 12));
const choice = fc.noBias(fc.nat(9999));
const scenario = fc.record({
  has: fc.array(fc.boolean(), { minLength: 4, maxLength: 4 }),
  hasIds: fc.boolean(),
  writers: fc.integer({ min: 2, max: 3 }),
  turns: fc.array(
    fc.record({ writer: choice, picks: fc.array(choice, { minLength: 1, maxLength: 4 }), inTransaction: fc.boolean() }),
    { minLength: 4, maxLength: 10 },
  ),
});

/** Edits `cart`, and gives the steps that do the same to the expected document. */
function editAtRandom(cart: Cart, picks: number[], fresh: () => number) {
  const made: Edit[] = [];
  return picks.map((pick) => {
    const possible = editsOf(cart).filter((edit) => !made.some((earlier) => mayCancel(earlier, edit)));
    const edit = possible[pick % possible.length]!;
    made.push(edit);
    const replay = edit.make(fresh());
    return (tree: Map<string, unknown>) => replay(containerOf(tree, edit));
  });
}

it(
  'of several writers, every edit whose save succeeded is stored, and all other bytes stay',
  async () => {
    const counts = { merged: 0, refused: 0 };
    const property = fc.asyncProperty(scenario, async ({ has, hasIds, writers, turns }) => {
      const expected = firstDocument(has, hasIds);
      await carts.deleteMany({});
      await carts.insertOne(Object.fromEntries(expected));
      const copies = await Promise.all(Array.from({ length: writers }, load));
      const upToDate = new Set(copies);
      let counter = 100;

      for (const { writer, picks, inTransaction } of turns) {
        const cart = copies[writer % writers]!;
        const steps = editAtRandom(cart, picks, () => counter++);
        sent();
        const error = await (inTransaction ? DB.transaction(() => cart.save()) : cart.save()).then(
          () => undefined,
          (thrown) => thrown,
        );
        const commands = sent().filter((name) => !name.endsWith('Transaction'));
        if (upToDate.has(cart)) expect([error, commands]).toEqual([undefined, ['update']]);
        if (error === undefined) {
          for (const step of steps) step(expected);
          for (const copy of copies) if (copy !== cart) upToDate.delete(copy);
          if (commands.length > 1) counts.merged++;
        } else {
          expect(error).toMatchObject({ code: 'STALE_DOCUMENT' });
          counts.refused++;
          upToDate.add(await cart.reload());
        }
        const stored = await carts.findOne({}, { raw: true, projection: { _id: 0 } });
        expect(shapeOf(stored)).toEqual(shapeOf(BSON.serialize(expected)));
      }
    });
    await fc.assert(property, { seed: 21, numRuns: RUNS, endOnFailure: true });
    // Refusing every save that has a rival would pass the rest.
    expect(Math.min(counts.merged, counts.refused)).toBeGreaterThan(RUNS / 8);
  },
  30_000 + RUNS * 500,
);
