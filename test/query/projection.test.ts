import { beforeAll, describe, expect, test } from 'vitest';
import { compileProjection, compileSort } from '../../src/query/index.js';
import { schemaOf } from '../../src/schema/index.js';
import { Animal, Dog, Item, Product } from './models.js';
import { refusal, useServer } from './support.js';

const { collection, seed } = useServer('query_projection');
const items = schemaOf(Item);
const x = { s: 'x', q: 1 };
const y = { s: 'y', q: 9 };
const stored = { _id: 1, n: 1, a: { c: 'Oslo', zip: 1 }, l: [x, y], stock: { a: 1, b: 2 } };

const plain = (selection: unknown): unknown =>
  selection instanceof Map ? Object.fromEntries([...selection].map(([key, value]) => [key, plain(value)])) : selection;
const allBut = (...names: string[]) =>
  Object.fromEntries(
    items.fields.filter(({ property }) => !names.includes(property)).map(({ property }) => [property, true]),
  );

beforeAll(() => seed(Item, [stored]));

describe('a projection', () => {
  test.each<[string, unknown, object, object]>([
    ['a list', ['number'], { n: 1 }, { number: true }],
    ['an empty list', [], {}, {}],
    ['only _id', { _id: 1 }, {}, {}],
    ['_id even when it is excluded', { _id: 0, number: true }, { n: 1 }, { number: true }],
    ['an embedded field', { 'address.city': 1 }, { a: { c: 'Oslo' } }, { address: { city: true } }],
    ['a path with its parent', ['address.city', 'address', 'address'], { a: stored.a }, { address: true }],
    ['a field of each element', ['lines.sku'], { l: [{ s: 'x' }, { s: 'y' }] }, { lines: 'part' }],
    ['a map key', ['stock.a'], { stock: { a: 1 } }, { stock: 'part' }],
    ['$elemMatch', { lines: { $elemMatch: { quantity: { $gt: '5' } } } }, { l: [y] }, { lines: 'part' }],
    ['the matched element', { 'lines.$': 1 }, { l: [y] }, { lines: 'part' }],
    [
      '$slice with a field',
      { lines: { $slice: [1, 1] }, number: 1 },
      { n: 1, l: [y] },
      { lines: 'part', number: true },
    ],
    ['$slice with _id', { lines: { $slice: 1 }, _id: 1 }, { l: [x] }, { lines: 'part' }],
    ['$slice alone', { lines: { $slice: 1 } }, { ...stored, l: [x] }, { ...allBut(), lines: 'part' }],
    ['nothing left out', {}, stored, allBut()],
    ['an exclusion', { number: 0, _id: 1 }, { ...stored, n: undefined }, allBut('number')],
    [
      'an embedded exclusion',
      { 'address.zip': false },
      { ...stored, a: { c: 'Oslo' } },
      { ...allBut(), address: { city: true, country: true } },
    ],
    [
      'an exclusion in elements',
      { 'lines.sku': 0 },
      { ...stored, l: [{ q: 1 }, { q: 9 }] },
      { ...allBut(), lines: 'part' },
    ],
    [
      '$elemMatch with an exclusion',
      { lines: { $elemMatch: { sku: 'y' } }, number: 0 },
      { ...stored, n: undefined, l: [y] },
      { ...allBut('number'), lines: 'part' },
    ],
  ])('loads %s, and says what it loaded', async (_, given, document, selected) => {
    const { projection, selection } = compileProjection(items, given);
    expect(await collection(Item).findOne({ 'l.s': 'y' }, { projection })).toEqual({ _id: 1, ...document });
    expect(plain(selection)).toEqual({ _id: true, ...selected });
  });

  test('always loads the id, the version, the deleted mark, the type key and the shard key', () => {
    const included = compileProjection(schemaOf(Dog), ['name']);
    expect(included.projection).toEqual({ name: 1, _id: 1, v: 1, deletedAt: 1, __t: 1, z: 1 });
    expect(plain(included.selection)).toEqual({ name: true, _id: true, version: true, deletedAt: true, zone: true });
    expect(compileProjection(schemaOf(Dog), { version: 0, zone: 0, age: 0 }).projection).toEqual({ age: 0 });
    expect(plain(compileProjection(schemaOf(Product), ['_id']).selection)).toEqual({ code: true });
  });

  test("that excludes on a root still loads its variants' fields", () => {
    expect(compileProjection(schemaOf(Animal), { age: 0 }).selection.get('tricks')).toBe(true);
  });

  test.each<[unknown, string]>([
    [{ number: 1, note: 0 }, 'both includes and excludes'],
    [{ number: undefined }, 'Use 1 or 0'],
    [{ number: '$secret' }, 'Use 1 or 0'],
    [{ note: { $slice: 1 } }, 'Use 1 or 0'],
    [{ lines: { $slice: 1 }, 'lines.sku': 1 }, 'Keep one'],
    [['lines.0'], '$slice'],
    ['number', 'a list of paths'],
  ])('refuses %j', (given, message) => {
    expect(() => compileProjection(items, given)).toThrow(refusal('INVALID_ARGUMENT', message));
  });
});

describe('a sort', () => {
  test.each<[unknown]>([
    [{ number: 'desc', 'address.city': 1 }],
    [[['number', -1], 'address.city']],
    [
      new Map([
        ['number', 'DESCENDING'],
        ['address.city', 'asc'],
      ]),
    ],
  ])('gets stored names, in order (%#)', (sort) => {
    expect(JSON.stringify(compileSort(items, sort))).toBe('{"n":-1,"a.c":1}');
  });

  test('refuses a typo and a bad direction', () => {
    expect(() => compileSort(items, { nmber: 1 })).toThrow(refusal('INVALID_FILTER', 'Did you mean "number"?'));
    expect(() => compileSort(items, { number: undefined })).toThrow(refusal('INVALID_ARGUMENT', 'direction'));
  });
});
