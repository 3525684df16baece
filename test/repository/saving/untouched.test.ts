import { BSONRegExp, Double, Long, ObjectId } from 'mongodb';
import { DB } from 'tacit-odm';
import { describe, expect, it } from 'vitest';
import { failure } from '../../support/harness.js';
import { Cart, line, useShop, VersionedCart } from './shop.js';

const { twice, load, document, carts, bytesAt, sent } = useShop();

/** An element that breaks a rule, lacks its defaults, and holds what decoding and encoding would not give back. */
const odd = (sku: string) =>
  new Map<string, unknown>([
    ['9', new Double(1)],
    ['price', new Double(2)],
    ['sku', sku],
    ['1', Long.ONE],
    ['qty', 0],
    ['pattern', new BSONRegExp('a', 'ix')],
    ['link', { $ref: 'fs.files', $id: new ObjectId() }],
  ]);

async function withOddElements(field: string) {
  await carts.insertOne({ [field]: ['a', 'b', 'c'].map(odd) });
  const never = { until: { $toDate: Long.MAX_VALUE } };
  await carts.updateOne({}, [
    { $set: { [field]: { $map: { input: `$${field}`, in: { $mergeObjects: ['$$this', never] } } } } },
  ]);
  return Promise.all([0, 1, 2].map((at) => bytesAt(field, at)));
}

describe.each(['lines', 'free', 'log'] as const)(
  'the untouched elements of %s keep their bytes, with one command,',
  (field) => {
    it.each<[string, (list: any[], cart: Cart) => unknown, (number | undefined)[]]>([
      ['through an append', (list) => list.push({ sku: 'd' }), [0, 1, 2, undefined]],
      ['through an edit of a neighbour', (list) => (list[1].sku = 'z'), [0, undefined, 2]],
      ['through a removal', (list) => list.splice(1, 1), [0, 2]],
      ['through an insertion', (list) => list.unshift({ sku: 'd' }), [undefined, 0, 1, 2]],
      ['through a reordering with an edit', (list) => (list.reverse()[1].sku = 'z'), [2, undefined, 0]],
      ['in a new array', (list, cart) => (cart[field] = list.filter(({ sku }) => sku !== 'a')), [1, 2]],
      ['when one is there twice', (list) => list.push(list[0]), [0, 1, 2, 0]],
    ])('%s', async (_, edit, order) => {
      const before = await withOddElements(field);
      const cart = await load();
      edit(cart[field], cart);
      sent();
      await cart.save();
      cart[field]!.reverse();
      await cart.save();
      expect(sent()).toEqual(['update', 'update']);
      const after = await Promise.all(
        order.toReversed().map(async (from, at) => (from === undefined ? from : bytesAt(field, at))),
      );
      expect(after).toEqual(order.toReversed().map((from) => before[from!]));
    });
  },
);

it('an element that is edited and moved keeps the bytes of its other fields', async () => {
  const [first] = await withOddElements('lines');
  const cart = await load();
  cart.lines.reverse()[2]!.sku = 'z';
  await cart.save();
  const hex = (text: string) => Buffer.from(`sku\0\x02\0\0\0${text}`).toString('hex');
  expect(await bytesAt('lines', 2)).toBe(first!.replace(hex('a'), hex('z')));
});

it('an element keeps its bytes when it moves to another array or into a map, after an earlier save too', async () => {
  await withOddElements('lines');
  const cart = await load();
  cart.lines[0]!.sku = 'z';
  await cart.save();
  const before = await Promise.all([0, 1].map((at) => bytesAt('lines', at)));
  cart.saved.push(cart.lines.shift()!);
  cart.named.set('a.b', cart.lines.shift()!);
  await cart.save();
  expect([await bytesAt('saved', 0), await bytesAt('named', 'a.b')]).toEqual(before);
});

it('numbers keep their types when their rows and they themselves move, under a version too', async () => {
  await carts.insertOne({ grid: [[new Double(1), Long.fromInt(2), 3], [new Double(4)]] });
  const before = await Promise.all([bytesAt('grid', 0, 1), bytesAt('grid', 0, 0), bytesAt('grid', 1)]);
  const cart = await VersionedCart.query().firstOrFail();
  cart.grid.reverse()[1]!.reverse().shift();
  await cart.save();
  expect(await Promise.all([bytesAt('grid', 1, 0), bytesAt('grid', 1, 1), bytesAt('grid', 0)])).toEqual(before);
  expect(await document()).toMatchObject({ version: 1 });
});

it("a map's other keys keep their order and types when a dotted key is set", async () => {
  const [cart] = await twice({
    votes: new Map([
      ['2', new Double(1)],
      ['1', new Double(1)],
    ]),
  });
  const before = await bytesAt('votes');
  cart.votes.set('a.b', 1);
  await cart.save();
  cart.votes.delete('a.b');
  await cart.save();
  expect(await bytesAt('votes')).toBe(before);
});

it('an element gets no defaults, whether it is edited or its neighbour is', async () => {
  const [cart] = await twice({ lines: [{ sku: 'x' }, { sku: 'y' }] });
  cart.lines[1]!.qty = 3;
  await cart.save();
  expect(await document()).toEqual({ lines: [{ sku: 'x' }, { sku: 'y', qty: 3 }] });
});

it('an old value that breaks a rule does not block moving it, and a new one is still refused', async () => {
  const [cart] = await twice({ tags: ['a', 'OLD'] });
  cart.tags.shift();
  await cart.save();
  cart.tags.push('OLD');
  cart.lines.push(Object.assign(line('x'), { qty: 0 }));
  const paths = async () => (await failure(cart.save())).issues.map(({ path }: any) => path);
  expect([await paths(), await paths()]).toEqual(Array(2).fill(['tags.1', 'lines.0.qty']));
});

it('an old array that is too long can be edited in place, but not extended', async () => {
  const [cart] = await twice({ pair: ['a', 'b', 'c'] });
  cart.pair[0] = 'z';
  await cart.save();
  cart.pair.push('d');
  expect((await failure(cart.save())).issues).toMatchObject([{ path: 'pair' }]);
});

it("an element that replaces another does not inherit the other's undeclared fields", async () => {
  const [cart] = await twice({ lines: [{ sku: 'x', secret: 1 }] });
  cart.lines[0] = line('y');
  await cart.save();
  expect(await document()).toEqual({ lines: [{ sku: 'y', qty: 1, notes: [] }] });
});

it('a stored value that a converter reads as undefined survives the save of another field', async () => {
  const [cart] = await twice({ depth: 'unknown' });
  cart.name = 'renamed';
  await cart.save();
  expect(await document()).toEqual({ depth: 'unknown', name: 'renamed' });
});

it('a free-form value that could not be stored anew moves all the same', async () => {
  const [cart] = await twice({ log: [1, NaN, { ratio: NaN }] });
  cart.log!.reverse().pop();
  await cart.save();
  expect(await document()).toEqual({ log: [{ ratio: NaN }, NaN] });
});

it('an edit and a move from before a transaction keep the bytes under using', async () => {
  await withOddElements('lines');
  const cart = await load();
  cart.lines[0]!.sku = 'z';
  await cart.save();
  const before = await bytesAt('lines', 0, 'price');
  cart.lines.reverse()[2]!.sku = 'y';
  await DB.transaction(() => cart.save(), { using: [cart] });
  expect(await bytesAt('lines', 2, 'price')).toBe(before);
});

it("a default that a rollback has put back does not overwrite another writer's value", async () => {
  const [cart] = await twice({});
  await carts.updateOne({}, { $set: { prefs: { theme: 'dark' }, tags: ['a'] } });
  await DB.transaction(() => DB.rollback(), { using: [cart] });
  sent();
  await cart.save();
  expect(sent()).toEqual([]);
});

it('a field of an object that has a validator and was loaded in part is saved', async () => {
  await carts.insertOne({ checked: { theme: 'dark', lang: 'fr' } });
  const cart = await Cart.query().select('checked.lang').firstOrFail();
  cart.checked!.lang = 'de';
  await cart.save();
  expect(await document()).toEqual({ checked: { theme: 'dark', lang: 'de' } });
});
