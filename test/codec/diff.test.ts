import { BSON, BSONRegExp, Decimal128, Long, ObjectId } from 'mongodb';
import { describe, expect, it } from 'vitest';
import type { Selection } from '../../src/codec/index.js';
import { type Converter, Embedded, Entity, Field, mapOf } from '../../src/schema/index.js';
import { checked, codec, holding, issuesOf, load } from './support.js';

@Embedded()
class Item {
  @Field(String, { name: 'n', minLength: 1 }) name!: string;
  @Field(Number, { optional: true }) count?: number = 1;
}

@Entity('carts')
class Cart {
  _id!: ObjectId;
  @Field(Number, { min: 0 }) total = 0;
  @Field(String, { optional: true }) note?: string;
  @Field(() => Item, { optional: true, name: 'g' }) gift?: Item;
  @Field([() => Item]) items: Item[] = [];
  @Field(mapOf(Number), { optional: true }) prices?: Map<string, number>;
  @Field(Object, { optional: true }) meta?: any;
  @Field(Date, { optional: true }) at?: Date;
  @Field(Buffer, { optional: true }) bytes?: Buffer;
}

const item = (name: string) => Object.assign(new Item(), { name });
const names = (fields: { property: string }[]) => fields.map(({ property }) => property);

describe('a diff', () => {
  it('finds in-place edits, sends them by path, and leaves the old snapshot alone', () => {
    const { instance, save, snapshot } = load(Cart, {
      note: 'a',
      g: { n: 'a', extra: 1 },
      items: [],
      prices: { a: 1, b: 2 },
      meta: { deep: { a: 1, b: 2 } },
      at: new Date(0),
      bytes: Buffer.from([1]),
    });
    const before = snapshot();
    const bytes = BSON.serialize(before);
    instance.note = undefined;
    instance.gift!.name = '$b';
    instance.items.push(item('c'));
    instance.prices!.set('c', 3).delete('a');
    instance.meta.deep.a = 5;
    instance.at!.setUTCFullYear(2001);
    instance.bytes![0] = 2;
    expect(BSON.deserialize(BSON.serialize(save()!), { promoteBuffers: true })).toEqual({
      $set: {
        'g.n': '$b',
        items: [{ n: 'c', count: 1 }],
        'prices.c': 3,
        'meta.deep.a': 5,
        at: new Date('2001-01-01'),
        bytes: Buffer.from([2]),
      },
      $unset: { note: 1, 'prices.a': 1 },
    });
    expect(BSON.serialize(before)).toEqual(bytes);
    expect(save()).toBeUndefined();
  });

  it('describes a change by both of its paths', () => {
    const { instance, snapshot } = load(Cart, { g: { n: 'a' }, meta: {} });
    instance.gift!.name = 'b';
    const { changes, next } = checked((check) => codec(Cart).diff(instance, snapshot(), check))!;
    expect(changes).toEqual([
      {
        path: 'g.n',
        property: 'gift.name',
        field: expect.objectContaining({ property: 'gift' }),
        before: 'a',
        after: 'b',
      },
    ]);
    expect(next.meta).toBe(snapshot().meta);
  });

  it('is empty when values are replaced by equal ones', () => {
    const { instance, save } = load(Cart, {
      total: 5,
      g: { n: 'a', count: 2, x: 1 },
      items: [{ n: 'a', count: 2, x: 1 }],
      prices: { a: 1 },
      at: new Date(0),
    });
    Object.assign(instance, {
      total: '5',
      gift: { ...instance.gift },
      items: [{ ...instance.items[0] }],
      prices: { a: '1' },
      at: '1970-01-01',
    });
    expect(save()).toBeUndefined();
    expect(instance.total).toBe(5);
    instance.items.unshift(item('b'));
    expect(save()!.$set.items[1].x).toBe(1);
  });

  it.each(['a.b', '$a', '', '__proto__'])('sets a map whole when the key %j changes', (key) => {
    const { instance, save } = load(Cart, { prices: { z: 1 } });
    instance.prices!.set(key, 2);
    expect(Object.entries(save()!.$set.prices)).toEqual([
      ['z', 1],
      [key, 2],
    ]);
    instance.prices!.set('z', 3);
    expect(save()).toEqual({ $set: { 'prices.z': 3 } });
  });

  it("keeps each element's undeclared fields through edits, moves and removals", () => {
    const { instance, save } = load(Cart, {
      items: [
        { n: 'a', x: 1n },
        { n: 'a', count: 1 },
        { n: 'c', x: /c/, count: null },
      ],
    });
    instance.items.reverse();
    instance.items[0]!.name = 'd';
    expect(save()!.$set.items).toEqual([
      { n: 'd', x: new BSONRegExp('c'), count: null },
      { n: 'a', count: 1 },
      { n: 'a', x: Long.ONE },
    ]);
    instance.items.splice(1, 1);
    instance.gift = instance.items.shift();
    expect(save()!.$set).toEqual({
      g: { n: 'd', x: new BSONRegExp('c'), count: null },
      items: [{ n: 'a', x: Long.ONE }],
    });
  });

  it('keeps an int64 an int64, and tells 1.0 from 1.00', () => {
    const cart = load(Cart, { total: 5n });
    cart.instance.total++;
    expect(cart.save()).toEqual({ $set: { total: 6n } });
    const price = load(holding(Decimal128), { x: new Decimal128('1.0') });
    price.instance.x = new Decimal128('1.00');
    expect(String(price.save()!.$set.x)).toBe('1.00');
  });

  it('validates only what changed', () => {
    const { instance, save } = load(Cart, { total: -1, items: [{ n: '' }], meta: { a: NaN } });
    instance.items.push(item('b'));
    instance.meta.b = 1;
    expect(Object.keys(save()!.$set)).toEqual(['items', 'meta.b']);
    instance.total = -2;
    instance.items.push(item(''));
    expect(Object.keys(issuesOf(save))).toEqual(['total', 'items.2.name']);
  });

  it('refuses a changed id and the removal of a required field', () => {
    const { instance, save } = load(Cart, { total: 1 });
    Object.assign(instance, { _id: new ObjectId(), total: undefined });
    expect(issuesOf(save)).toEqual({ _id: expect.stringContaining('cannot be changed'), total: 'is required' });
  });

  it('lists changed fields whatever they hold', () => {
    const { instance, snapshot } = load(Cart, { total: 1, items: [{ n: 'a' }], meta: { a: {} }, at: new Date() });
    instance.meta.a = instance.meta;
    Object.assign(instance, { total: Symbol(), items: [null], at: 'x' });
    expect(names(codec(Cart).changedFields(instance, snapshot()))).toEqual(['total', 'items', 'meta', 'at']);
  });
});

describe('a converter', () => {
  const url: Converter<URL, string> = {
    storedAs: String,
    toStored: (value) => value.href,
    fromStored: (stored) => new URL(stored),
  };

  it('sees in-place edits, but no change in a value that it only normalises', () => {
    const { instance, save } = load(holding([url]), { x: ['HTTPS://example.com'] });
    expect(save()).toBeUndefined();
    instance.x[0].pathname = '/a';
    expect(save()).toEqual({ $set: { x: ['https://example.com/a'] } });
    instance.x.push(5);
    expect(issuesOf(save)).toHaveProperty(['x.1']);
  });

  it('gets back the bigint that it stored', () => {
    expect(load(holding({ toStored: BigInt, fromStored: (stored) => typeof stored }), { x: 1n }).instance.x).toBe(
      'bigint',
    );
  });

  it('that fails on a stored value names the path', () => {
    expect(() => load(holding([url]), { x: ['nope'] })).toThrow(
      expect.objectContaining({ code: 'INVALID_STORED_VALUE', message: expect.stringContaining('"x.0"') }),
    );
  });
});

describe('under a projection', () => {
  const select = (entries: Record<string, any>): Selection => new Map(Object.entries(entries));

  it('a field left out gets no default, no validation and no write', () => {
    const selection = select({ note: true });
    const { instance, save, snapshot } = load(Cart, { note: 'a', total: 5 }, selection);
    expect(instance).toEqual({ _id: expect.any(ObjectId), note: 'a' });
    instance.note = 'b';
    expect(names(codec(Cart).changedFields(instance, snapshot(), selection))).toEqual(['note']);
    expect(save()).toEqual({ $set: { note: 'b' } });
    instance.items = [];
    expect(issuesOf(save).items).toMatch(/left out by the projection/);
  });

  it('some fields of an embedded object are written by path', () => {
    const { instance, save } = load(Cart, { g: { n: 'a' } }, select({ gift: select({ name: true }) }));
    expect(instance.gift).toEqual({ name: 'a' });
    instance.gift!.name = 'b';
    expect(save()).toEqual({ $set: { 'g.n': 'b' } });
    instance.gift!.count = 2;
    expect(issuesOf(save)).toHaveProperty(['gift.count']);
    instance.gift = undefined;
    expect(issuesOf(save).gift).toMatch(/only in part/);
  });

  it('a part of an array can be read but not edited', () => {
    const { instance, save } = load(Cart, { items: [{ n: 'a' }] }, select({ items: 'part' }));
    expect(instance.items).toEqual([{ name: 'a' }]);
    expect(save()).toBeUndefined();
    instance.items[0]!.name = 'b';
    expect(issuesOf(save).items).toMatch(/only in part/);
  });
});

describe('a capture', () => {
  it('restores values at any depth, many times, with classes and undeclared fields', () => {
    const { instance, save } = load(Cart, {
      total: 1,
      items: [{ n: 'a', x: 1 }],
      prices: { a: 1 },
      meta: { a: [1] },
      at: new Date(0),
      bytes: Buffer.from([1]),
    });
    const captured = codec(Cart).capture(instance);
    for (let attempt = 0; attempt < 2; attempt++) {
      expect(codec(Cart).changedSince(instance, captured)).toEqual([]);
      instance.note = 'new';
      instance.items.pop()!.name = 'b';
      instance.prices!.clear();
      instance.meta.a.push((instance.meta.b = 2));
      instance.at!.setTime(1);
      instance.bytes![0] = 2;
      expect(names(codec(Cart).changedSince(instance, captured))).toEqual([
        'note',
        'items',
        'prices',
        'meta',
        'at',
        'bytes',
      ]);
      codec(Cart).restore(instance, captured);
      expect(save()).toBeUndefined();
    }
    instance.items.unshift(item('z'));
    expect(save()!.$set.items[1]).toEqual({ n: 'a', x: 1 });
  });

  it('compares by value, restores chosen fields, and copes with invalid and cyclic values', () => {
    const { instance, snapshot } = load(Cart, { total: 1, items: [{ n: 'a' }] });
    const captured = codec(Cart).capture(instance);
    codec(Cart).hydrateInto(instance, snapshot());
    expect(codec(Cart).changedSince(instance, captured)).toEqual([]);

    Object.assign(instance, { total: NaN, items: 'none', meta: {} });
    instance.meta.self = instance.meta;
    const invalid = codec(Cart).capture(instance);
    expect(codec(Cart).changedSince(instance, invalid)).toEqual([]);
    Object.assign(instance, { total: 2, items: [] });
    codec(Cart).restore(instance, invalid, codec(Cart).changedSince(instance, invalid).slice(0, 1));
    expect(instance).toMatchObject({ total: NaN, items: [] });
  });

  it("restores a converter's value", () => {
    const Tags = holding({ toStored: (set: Set<string>) => [...set], fromStored: (list: string[]) => new Set(list) });
    const { instance } = load(Tags, { x: ['a'] });
    const captured = codec(Tags).capture(instance);
    instance.x.add('b');
    expect(names(codec(Tags).changedSince(instance, captured))).toEqual(['x']);
    codec(Tags).restore(instance, captured);
    expect(instance.x).toEqual(new Set(['a']));
  });
});
