import { DB, Entity, Field, Id, Model } from 'tacit-odm';
import { describe, expect, it } from 'vitest';
import { failure } from '../../support/harness.js';
import { Cart, line, Prefs, useShop, VersionedCart } from './shop.js';

@Entity('loose')
class Loose extends Cart {}

@Entity('coded')
class Coded extends Model<string> {
  @Id(String) override _id!: string;
  @Field([String]) tags: string[] = [];
  @Field([Object]) notes: object[] = [];
}

const { twice, load, document, carts, codeOf, sent, fail, raw, commands } = useShop();

type Edit = (cart: Cart) => unknown;
const [x, y] = [
  { sku: 'x', qty: 1 },
  { sku: 'y', qty: 1 },
];
const full = (sku: string) => ({ sku, qty: 1, notes: [] });

const MERGED: [string, object, Edit, Edit, object][] = [
  ['appends', { tags: ['a'] }, (it) => it.tags.push('b'), (it) => it.tags.push('c'), { tags: ['a', 'b', 'c'] }],
  ['appends to a missing array', {}, (it) => it.tags.push('b'), (it) => it.tags.push('b'), { tags: ['b', 'b'] }],
  [
    'a removal and a later append',
    { tags: ['a', 'b'] },
    (it) => it.tags.shift(),
    (it) => it.tags.push('c'),
    { tags: ['b', 'c'] },
  ],
  [
    'different elements',
    { lines: [x, y] },
    (it) => (it.lines[0]!.qty = 5),
    (it) => (it.lines[1]!.qty = 7),
    {
      lines: [
        { ...x, qty: 5 },
        { ...y, qty: 7 },
      ],
    },
  ],
  [
    'an append, and an edit with an append',
    { lines: [x] },
    (it) => it.lines.push(line('a')),
    (it) => it.lines.push(line('b')) && it.lines[0]!.qty++,
    { lines: [{ ...x, qty: 2 }, full('a'), full('b')] },
  ],
  [
    'fields of an element that has an id and moves',
    {
      lines: [
        { ...x, _id: 1 },
        { ...y, _id: 2 },
      ],
    },
    (it) => (it.lines.reverse()[1]!.qty = 3),
    (it) => (it.lines[0]!.price = 4),
    {
      lines: [
        { ...y, _id: 2 },
        { ...x, _id: 1, qty: 3, price: 4 },
      ],
    },
  ],
  [
    'appends inside one element',
    { lines: [x] },
    (it) => it.lines[0]!.notes.push('a'),
    (it) => it.lines[0]!.notes.push('b'),
    { lines: [{ ...x, notes: ['a', 'b'] }] },
  ],
  [
    'appends to one row',
    { grid: [[1], [2]] },
    (it) => it.grid[0]!.push(3),
    (it) => it.grid[0]!.push(4),
    { grid: [[1, 3, 4], [2]] },
  ],
  [
    'cells of one row',
    { grid: [[1, 2, 3]] },
    (it) => (it.grid[0]![0] = 7),
    (it) => (it.grid[0]![1] = 8),
    { grid: [[7, 8, 3]] },
  ],
  [
    'keys that no path can name',
    { votes: { z: 0, '': 0 } },
    (it) => it.votes.set('a.b', 1),
    (it) => it.votes.set('$c', 2).delete(''),
    { votes: { z: 0, 'a.b': 1, $c: 2 } },
  ],
  [
    'keys of a missing map',
    {},
    (it) => it.votes.set('ann', 1),
    (it) => it.votes.set('b.o', 2),
    { votes: { ann: 1, 'b.o': 2 } },
  ],
  [
    'appends under a dotted key',
    { days: { 'a.b': ['a'] } },
    (it) => it.days.get('a.b')!.push('b'),
    (it) => it.days.get('a.b')!.push('c'),
    { days: { 'a.b': ['a', 'b', 'c'] } },
  ],
  [
    'lists under one new key',
    {},
    (it) => it.days.set('mon', ['a']),
    (it) => it.days.set('mon', ['b']),
    { days: { mon: ['a', 'b'] } },
  ],
  [
    'fields of a missing object',
    {},
    (it) => it.prefs.muted.push('a') && (it.prefs.theme = 'dark'),
    (it) => it.prefs.muted.push('b') && (it.prefs.lang = 'fr'),
    { prefs: { theme: 'dark', lang: 'fr', muted: ['a', 'b'] } },
  ],
  [
    'fields of an object that is null',
    { extra: null },
    (it) => ((it.extra ??= new Prefs()).theme = 'dark'),
    (it) => ((it.extra ??= new Prefs()).lang = 'fr'),
    { extra: { theme: 'dark', lang: 'fr', muted: [] } },
  ],
  [
    'free-form keys and lists',
    {},
    (it) => (it.free = { a: { b: 1 }, list: [1] }),
    (it) => (it.free = { a: { c: 2 }, list: [2] }),
    { free: { a: { b: 1, c: 2 }, list: [1, 2] } },
  ],
  [
    'elements of an array with a maxLength',
    { pair: ['a', 'b'] },
    (it) => (it.pair[0] = 'c'),
    (it) => (it.pair[1] = 'd'),
    { pair: ['c', 'd'] },
  ],
  [
    'assignments to one scalar, the last of which wins',
    { votes: { a: 0 } },
    (it) => it.votes.set('a', 1) && (it.prefs.lang = 'de'),
    (it) => it.votes.set('a', 2) && (it.prefs.lang = 'fr'),
    { votes: { a: 2 }, prefs: { theme: 'light', lang: 'fr', muted: [] } },
  ],
];

const REFUSED: [string, object, Edit, Edit][] = [
  ['a removal after an append', { tags: ['a', 'b'] }, (it) => it.tags.push('c'), (it) => it.tags.pop()],
  ['a reordering after an edit', { lines: [x, y] }, (it) => it.lines[0]!.qty++, (it) => it.lines.reverse()],
  ['a new array', { tags: ['a'] }, (it) => it.tags.push('b'), (it) => (it.tags = ['a', 'c'])],
  ['a new array in place of a default', {}, (it) => it.tags.push('b'), (it) => (it.tags = ['c'])],
  ['an edit of an element that was removed', { lines: [x, y] }, (it) => it.lines.shift(), (it) => it.lines[0]!.qty++],
  [
    'an edit of an element that was replaced',
    { lines: [x] },
    (it) => (it.lines[0] = line('z')),
    (it) => it.lines[0]!.qty++,
  ],
  [
    'an edit of a number that has moved',
    { grid: [[1, 2]] },
    (it) => it.grid[0]!.reverse(),
    (it) => (it.grid[0]![0] = 9),
  ],
  [
    'an append to a row that has traded places',
    {
      grid: [
        [0, 1],
        [0, 2],
      ],
    },
    (it) => it.grid.reverse(),
    (it) => it.grid[0]!.push(3),
  ],
  ['an append past a maxLength', { pair: ['a'] }, (it) => it.pair.push('b'), (it) => it.pair.push('c')],
  ['an append to a missing array with a maxLength', {}, (it) => it.pair.push('a', 'b'), (it) => it.pair.push('c')],
  ['a key past a maxLength', { seats: { a: 1 } }, (it) => it.seats.set('b', 1), (it) => it.seats.set('c', 1)],
  [
    'an edit that a validator must see whole',
    { shares: [10, 20] },
    (it) => (it.shares[0] = 70),
    (it) => (it.shares[1] = 80),
  ],
  [
    'the removal of a key that has changed',
    { votes: { a: 1 } },
    (it) => it.votes.set('a', 2),
    (it) => it.votes.delete('a'),
  ],
  [
    'the removal of an object that has changed',
    { extra: {} },
    (it) => (it.extra!.lang = 'fr'),
    (it) => (it.extra = undefined),
  ],
  [
    'an edit in an object that was removed',
    { named: { a: x } },
    (it) => it.named.delete('a'),
    (it) => it.named.get('a')!.qty++,
  ],
  ["a converter's list", { flags: ['a'] }, (it) => it.flags!.add('b'), (it) => it.flags!.add('c')],
];

const WAYS: [string, (work: () => Promise<void>) => Promise<unknown>][] = [
  ['outside a transaction', (work) => work()],
  ['in one transaction', (work) => DB.transaction(work)],
];

describe.each(WAYS)('two copies of a document, %s,', (_, within) => {
  it.each(MERGED)('merge %s', async (_name, start, first, second, expected) => {
    await carts.insertOne({ ...start });
    await within(async () => {
      const [a, b] = [await load(), await load()];
      first(a);
      second(b);
      sent();
      await a.save();
      expect(sent()).toEqual(['update']);
      await b.save();
      sent();
      await b.save();
      expect(sent()).toEqual([]);
    });
    expect(await document()).toEqual(expected);
  });

  it.each(REFUSED)('refuse %s', async (_name, start, first, second) => {
    await carts.insertOne({ ...start });
    await within(async () => {
      const [a, b] = [await load(), await load()];
      first(a);
      second(b);
      b.name = 'lost with the rest';
      await a.save();
      expect(await codeOf(b.save())).toBe('STALE_DOCUMENT');
      expect(await load()).toEqual(a);
    });
  });
});

it.each(MERGED.slice(0, -1))(
  'an instance from outside a transaction merges %s',
  async (_, start, first, second, expected) => {
    const [a, b] = await twice(start);
    first(a);
    second(b);
    await a.save();
    await DB.transaction(() => b.save());
    expect(await document()).toEqual(expected);
  },
);

it('thirty requests that each append keep all thirty, at any depth', async () => {
  await Cart.create({ lines: [x] });
  const copies = await Promise.all(Array.from({ length: 30 }, load));
  const names = copies.map((_, index) => `t${index}`);
  await Promise.all(copies.map((cart, index) => (cart.tags.push(names[index]!), cart.save())));
  await Promise.all(copies.slice(0, 8).map((cart, index) => (cart.lines[0]!.notes.push(names[index]!), cart.save())));
  const { tags, lines } = await document();
  expect([tags.sort(), lines[0].notes.sort()]).toEqual([names.toSorted(), names.slice(0, 8)]);
});

describe('after a merged save, an instance', () => {
  it("shows the other's elements in the objects that the program holds, and can go on editing", async () => {
    const [a, b] = await twice({ lines: [x] });
    const [lines, own] = [b.lines, line('b')];
    a.lines.push(line('a'));
    lines.push(own);
    await a.save();
    await b.save();
    expect(b).toEqual(await load());
    own.qty = 9;
    lines.shift();
    sent();
    await b.save();
    expect([sent(), await document()]).toEqual([['update'], { lines: [full('a'), { ...full('b'), qty: 9 }] }]);
  });

  it('keeps an edit that was made while the save was on its way', async () => {
    const [a, b] = await twice({ tags: [] });
    a.tags.push('a');
    await a.save();
    b.tags.push('b');
    DB.client.once('commandStarted', () => b.tags.push('c'));
    await b.save();
    await b.save();
    expect(await document()).toEqual({ tags: ['a', 'b', 'c'] });
  });

  it('that cannot show the rest never edits or removes what it has not seen', async () => {
    const [a, b] = await twice({ tags: ['a', 'b'] });
    a.tags.reverse().push('c');
    b.tags.push('d');
    await a.save();
    await b.save();
    b.tags[2] = 'e';
    expect(await codeOf(b.save())).toBe('STALE_DOCUMENT');
    b.tags.pop();
    expect(await codeOf(b.save())).toBe('STALE_DOCUMENT');
    expect(await document()).toEqual({ tags: ['b', 'a', 'c', 'd'] });
  });

  it('that is rolled back and retried appends each of its elements once', async () => {
    const [a, b] = await twice({ tags: [] });
    a.tags.push('a');
    await a.save();
    b.tags.push('b');
    await fail('commitTransaction', 251);
    await DB.transaction(() => b.save());
    expect([b.tags, await document()]).toEqual([['a', 'b'], { tags: ['a', 'b'] }]);
  });
});

it('two appends in a retried transaction are stored once each', async () => {
  const [outer] = await twice({ tags: ['a'] });
  await fail('commitTransaction', 251);
  const work = async () => {
    for (const tag of ['b', 'c']) {
      outer.tags.push(tag);
      await outer.save();
    }
  };
  await DB.transaction(work, { using: [outer] });
  expect(await document()).toEqual({ tags: ['a', 'b', 'c'] });
});

it('an append whose result is unknown is not made twice by saving again', async () => {
  const [cart] = await twice({ tags: [] });
  cart.tags.push('once');
  await fail('update', { writeConcernError: { code: 64, errmsg: 'waiting for replication timed out' } });
  await failure(cart.save());
  expect(await failure(cart.save())).toMatchObject({
    code: 'STALE_DOCUMENT',
    message: expect.stringContaining('earlier save'),
  });
  expect(await document()).toEqual({ tags: ['once'] });
});

it('an unacknowledged append is merged too', async () => {
  const [a, b] = await twice({ tags: [] });
  for (const cart of [a, b]) {
    cart.tags.push('t');
    await cart.save({ writeConcern: { w: 0 } });
  }
  expect(await document()).toEqual({ tags: ['t', 't'] });
});

it("a guard tells letter case apart under the collection's collation", async () => {
  const loose = await raw.createCollection('loose', { collation: { locale: 'en', strength: 2 } });
  await loose.insertOne({ tags: ['a'] });
  const cart = await Loose.query().firstOrFail();
  await loose.updateOne({}, { $set: { tags: ['A'] } });
  cart.tags.pop();
  expect(await codeOf(cart.save())).toBe('STALE_DOCUMENT');
});

it("a guard tells letter case apart where a text id needs the collection's collation", async () => {
  const coded = await raw.createCollection<any>('coded', { collation: { locale: 'en', strength: 2 } });
  const loaded = { tags: ['a', 'b'], notes: [{ 1: 0, text: 'a' }] };
  await coded.insertOne({ _id: 'one' });
  const copy = async () => {
    await coded.replaceOne({}, loaded);
    return await Coded.query().firstOrFail();
  };
  for (const edit of [
    (one: Coded) => one.tags.pop(),
    (one: Coded) => (one.tags[0] = 'c'),
    (one: Coded) => one.notes.pop(),
  ]) {
    const [alone, late] = [await copy(), await copy()];
    for (const one of [alone, late]) edit(one);
    sent();
    await alone.save();
    expect(sent()).toEqual(['update']);
    await coded.replaceOne({}, { tags: ['A', 'b'], notes: [{ 1: 0, text: 'A' }] });
    expect(await codeOf(late.save())).toBe('STALE_DOCUMENT');
  }
});

it('a version refuses any rival, and the guards hold against a writer that ignores the version', async () => {
  await VersionedCart.create({ tags: ['a'] });
  const [a, b] = [await VersionedCart.query().firstOrFail(), await VersionedCart.query().firstOrFail()];
  await carts.updateOne({}, { $push: { tags: 'raw' } } as any);
  a.tags.push('a2');
  b.tags.push('b2');
  await a.save();
  expect(await codeOf(b.save())).toBe('STALE_DOCUMENT');
  expect(await document()).toMatchObject({ tags: ['a', 'raw', 'a2'], version: 2 });
});

it('a deleted document is not found by an append', async () => {
  const [a, b] = await twice({ tags: [] });
  await a.delete();
  b.tags.push('b');
  expect(await codeOf(b.save())).toBe('NOT_FOUND');
});

it('saves in a transaction share a command, unless the transaction has changed what one of them assumes', async () => {
  await Cart.insertMany([{ name: 'a' }, { name: 'b' }]);
  await DB.transaction(async () => {
    const all = await Cart.find();
    const append = (tag: string) => Cart.saveAll(all.filter((cart) => cart.tags.push(tag)));
    sent();
    await append('one');
    await append('two');
    expect(commands.map(({ command }) => command.updates?.length)).toEqual([2, undefined, 2]);
    await Cart.updateOne({ name: 'b' }, { $push: { tags: 'rival' } });
    await append('three');
  });
  expect((await Cart.find()).map(({ tags }) => tags.join())).toEqual(['one,two,three', 'one,two,rival,three']);
});

it('thousands of changed keys go in one pass over the map, under their guards', async () => {
  const keys = Array.from({ length: 2000 }, (_, index) => `k${index}`);
  const [a, b] = await twice({ votes: Object.fromEntries(keys.map((key) => [key, 0])) });
  keys.forEach((key, index) => (index % 2 ? a.votes.set(key, 1) : a.votes.delete(key)));
  await carts.updateOne({}, { $set: { 'votes.rival': 5 } });
  await a.save();
  expect(commands.map(({ command }) => command.updates[0].u.length)).toEqual([1]);
  b.votes.clear();
  expect(await codeOf(b.save())).toBe('STALE_DOCUMENT');
  expect((await document()).votes).toEqual({ ...Object.fromEntries(a.votes), rival: 5 });
});

it('a replacement that is too large to guard is refused with the way out', async () => {
  const [cart] = await twice({ free: ['a'.repeat(9_000_000)] });
  cart.free = ['b'.repeat(9_000_000)];
  expect(await failure(cart.save())).toMatchObject({
    code: 'INVALID_ARGUMENT',
    message: expect.stringContaining('updateOne'),
  });
});

it('edits ninety levels deep are merged, and saved again in an element', async () => {
  const nest = () => Array.from({ length: 90 }).reduce((inner) => ({ side: 0, inner }), { list: [] });
  const bottomOf = (value: any): any => (value.inner ? bottomOf(value.inner) : value);
  const [a, b] = await twice({ free: nest(), log: [nest()] });
  for (const cart of [a, b, b]) {
    for (const value of [cart.free, cart.log![0]]) bottomOf(value).list.push(1);
    await cart.save();
  }
  const { free, log } = await document();
  expect([bottomOf(free), bottomOf(log[0])]).toEqual(Array(2).fill({ list: [1, 1, 1] }));
});
