import fc from 'fast-check';
import { BSON, Decimal128, ObjectId, UUID } from 'mongodb';
import { beforeAll, describe, expect, test } from 'vitest';
import { compileFilter, compileId, resolvePath, implicitFilterOf, trusted } from '../../src/query/index.js';
import { Variant, schemaOf } from '../../src/schema/index.js';
import { Animal, Cat, Dog, Item, Line, Money, Product } from './models.js';
import { refusal, useServer } from './support.js';

const { collection, seed } = useServer('query_filter');
const items = schemaOf(Item);
const compile = (filter: unknown) => compileFilter(items, filter);
const numbers = async (filter: unknown) =>
  (await collection(Item).find(compile(filter)).toArray()).map((item) => item.n).sort();

const ids = [new ObjectId(), new ObjectId(), new ObjectId()] as const;
const token = new UUID();

beforeAll(async () => {
  await seed(Item, [
    {
      _id: ids[0],
      n: 1,
      note: 'Red\nfox',
      rank: 5,
      flag: true,
      due: new Date('2025-03-04'),
      big: 2n ** 60n,
      price: Decimal128.fromString('1.50'),
      token,
      bytes: Buffer.from('a'),
      cost: 250,
      tags: ['a', 'b'],
      watcherIds: [ids[1]],
      point: [0, 0],
      a: { c: 'Oslo', country: 'NO' },
      l: [
        { s: 'x', q: 1 },
        { s: 'y', q: 9 },
      ],
      stock: { apples: 3, $odd: 1 },
      depots: { north: { c: 'Alta', country: 'NO' } },
      extra: { $ne: null },
    },
    { _id: ids[1], n: 2, note: '$n', rank: null, tags: ['b'], point: [50, 50], l: [{ s: 'x', q: 9 }], extra: /a/ },
    { _id: ids[2], n: 3, note: 'blue whale', rank: 1, tags: [], extra: 'a' },
  ]);
  await collection(Item).createIndexes([{ key: { note: 'text' } }, { key: { point: '2dsphere' } }]);
});

describe('literal values', () => {
  test.each<[string, unknown, number[]]>([
    ['nothing', {}, [1, 2, 3]],
    ['a renamed field', { number: 2 }, [2]],
    ['strings from a form', { number: '1', flag: 'true', due: '2025-03-04' }, [1]],
    ['an upper-case hex id', { _id: ids[1].toHexString().toUpperCase() }, [2]],
    ['BSON types', { big: 2n ** 60n, price: '1.5', token: token.toString(), bytes: Buffer.from('a') }, [1]],
    ["a converter's value", { cost: new Money(250) }, [1]],
    ['null', { rank: null }, [2]],
    ['null for a missing value', { flag: null }, [2, 3]],
    ['text that starts with $', { note: '$n' }, [2]],
    ['an element', { tags: 'b' }, [1, 2]],
    ['a hex id as an element', { watcherIds: ids[1].toHexString() }, [1]],
    ['a whole array', { tags: ['b'] }, [2]],
    ['an embedded field', { 'address.city': 'Oslo' }, [1]],
    ['a whole embedded object in any key order', { address: { country: 'NO', city: 'Oslo' } }, [1]],
    ['an embedded instance', { lines: Object.assign(new Line(), { sku: 'y', quantity: 9 }) }, [1]],
    ['a field of any element', { 'lines.quantity': 9 }, [1, 2]],
    ['a field of one element', { 'lines.0.quantity': 9 }, [2]],
    ['map keys', { 'stock.apples': '3', 'stock.$odd': 1, 'depots.north.city': 'Alta' }, [1]],
    ['an operator-shaped free-form value', JSON.parse('{"extra":{"$ne":null}}'), [1]],
    ['a RegExp as a free-form value', { extra: /a/ }, [2]],
    ['an object with no prototype', Object.assign(Object.create(null), { number: 3 }), [3]],
  ])('match by %s', async (_, filter, expected) => {
    expect(await numbers(filter)).toEqual(expected);
  });

  test('stay flat, so that an upsert stores them', () => {
    expect(compile({ _id: ids[0].toHexString(), number: 5 })).toEqual({ _id: ids[0], n: 5 });
  });

  const cyclic: any = {};
  cyclic.self = cyclic;

  test.each<[string, unknown, string]>([
    ['undefined', { number: undefined }, 'Item.number is undefined'],
    ['undefined deep in a value', { extra: { a: [undefined] } }, 'holds undefined'],
    ['undefined in an embedded value', { address: { city: undefined } }, 'holds undefined'],
    ['a function', { extra: () => 1 }, 'a function'],
    ['a symbol key', { [Symbol('gt')]: 1 }, 'symbol'],
    ['a typo', { nmber: 1 }, 'Did you mean "number"?'],
    ['a typo in an embedded class', { 'lines.skuu': 'x' }, 'Did you mean "sku"?'],
    ['an undeclared key in an embedded value', { address: { city: 'Oslo', town: 'x' } }, 'Item.address'],
    ['a stored name', { n: 1 }, `"number"`],
    ['a relation', { product: 'x' }, 'relation'],
    ['a path into a scalar', { 'note.length': 1 }, 'has no fields'],
    ['an empty segment', { 'stock.': 1 }, 'empty segment'],
    ['a positional path', { 'lines.$.sku': 'x' }, 'positional'],
    ['an operator from JSON', JSON.parse('{"number":{"$ne":null}}'), 'trusted()'],
    ['an operator on an array from JSON', JSON.parse('{"tags":{"$ne":null}}'), 'trusted()'],
    ['an operator for a converter from JSON', JSON.parse('{"cost":{"$ne":null}}'), 'Item.cost'],
    ['$or from JSON', JSON.parse('{"$or":[{}]}'), 'trusted()'],
    ['__proto__', JSON.parse('{"__proto__":{"number":1}}'), 'prototype key'],
    ['constructor in a map path', { 'stock.constructor': 1 }, 'prototype key'],
    ['__proto__ in a value', JSON.parse('{"extra":{"__proto__":1}}'), 'prototype key'],
    ['a list for a scalar', { number: [1, 2] }, "'in'"],
    ['a RegExp for a string', { note: /a/ }, '$regex'],
    ['a cyclic value', { extra: cyclic }, 'cyclic'],
    ...['', '12abc', '1,5'].map((text): [string, unknown, string] => [`"${text}"`, { number: text }, 'Item.number']),
    ...['03/04/2025', '2025-02-30'].map((due): [string, unknown, string] => [due, { due }, 'Item.due']),
    ...[undefined, null, 'id', [], new Map(), new ObjectId(), new Item()].map((filter): [string, unknown, string] => [
      `${filter?.constructor.name ?? filter} as the filter`,
      filter,
      'plain object',
    ]),
  ])('refuse %s', (_, filter, message) => {
    expect(() => compile(filter)).toThrow(refusal('INVALID_FILTER', message));
  });

  test('are never shown in an error', () => {
    expect(() => compile({ secret: ['hunter2'] })).toThrow(refusal('INVALID_FILTER', /^(?!.*hunter2)/s));
  });

  test('from JSON never match a document that holds another value', async () => {
    const operator = fc.constantFrom(
      '$ne',
      '$gt',
      '$gte',
      '$nin',
      '$exists',
      '$regex',
      '$not',
      '$trusted',
      '_bsontype',
    );
    const hostile = fc.dictionary(operator, fc.constantFrom(0, '', true, [], { $eq: 7 }, 'MinKey'), { minKeys: 1 });
    const path = fc.constantFrom(...items.byProperty.keys(), 'lines.sku', 'stock.apples', 'extra.a');
    await fc.assert(
      fc.asyncProperty(path, hostile, async (key, value) => {
        const found = await numbers(JSON.parse(JSON.stringify({ [key]: value }))).catch((error) => {
          expect(error).toEqual(refusal('INVALID_FILTER'));
          return [];
        });
        expect(found).toEqual([]);
      }),
      { seed: 1, numRuns: 400 },
    );
  });
});

describe('trusted syntax', () => {
  const near = { $geometry: { type: 'Point', coordinates: [0, 0] }, $maxDistance: 10 };

  test.each<[string, unknown, number[]]>([
    ['a range, cast', { number: trusted({ $gt: '1', $lte: 3 }) }, [2, 3]],
    ['a list of hex ids', { _id: trusted({ $in: [ids[0].toHexString(), ids[2]] }) }, [1, 3]],
    ['$nin with null', { rank: trusted({ $nin: [null, 1] }) }, [1]],
    ['$not', { number: trusted({ $not: { $gt: 1 } }) }, [1]],
    ['$regex with options', { note: trusted({ $regex: '^red', $options: 'i' }) }, [1]],
    ['a RegExp with options', { note: trusted({ $regex: /^red/, $options: 'i' }) }, [1]],
    ["a RegExp's s flag", trusted({ note: /d.f/s }), [1]],
    ["a RegExp's g flag, which is not s", trusted({ note: /d.f/g }), []],
    ['patterns in $in and $not', trusted({ note: { $in: [/fox/, /whale/], $not: /^R/ } }), [3]],
    ['$exists, $type and $mod', trusted({ rank: { $exists: true, $type: 'number', $mod: [5, 0] } }), [1]],
    ['bits', trusted({ number: { $bitsAllSet: [1] } }), [2, 3]],
    ['$all and $size', trusted({ tags: { $all: ['b'], $size: 1 } }), [2]],
    ['$elemMatch on fields', trusted({ lines: { $elemMatch: { sku: 'x', quantity: { $gt: 5 } } } }), [2]],
    ['$elemMatch with $or', trusted({ lines: { $elemMatch: { $or: [{ sku: 'y' }, { sku: 'z' }] } } }), [1]],
    ['$elemMatch on values', trusted({ tags: { $elemMatch: { $lt: 'b' } } }), [1]],
    ['$elemMatch in $all', trusted({ lines: { $all: [trusted({ $elemMatch: { sku: 'y' } })] } }), [1]],
    ['$or, $and and $nor', trusted({ $or: [{ number: 1 }, { $and: [{ $nor: [{ rank: null }] }] }] }), [1, 3]],
    ['nested trusted()', trusted({ $or: [trusted({ number: trusted({ $lt: 2 }) })] }), [1]],
    ['$expr with property names', trusted({ $expr: { $gt: ['$number', '$rank'] } }), [2, 3]],
    ['$expr with $literal', trusted({ $expr: { $eq: ['$note', { $literal: '$n' }] } }), [2]],
    ['$text', trusted({ $text: { $search: 'whales' } }), [3]],
    ['$near', { point: trusted({ $near: near }) }, [1]],
    ['an operator-shaped operand, literally', { extra: trusted({ $eq: { $ne: null } }) }, [1]],
  ])('matches by %s', async (_, filter, expected) => {
    expect(await numbers(filter)).toEqual(expected);
  });

  const injected = JSON.parse('{"$ne":null}');

  test.each<[string, unknown, string]>([
    ['an undefined operand', { number: trusted({ $ne: undefined }) }, 'undefined'],
    ['an undefined member', { number: trusted({ $nin: new Array(1) }) }, 'undefined'],
    ['an undefined value in a branch', trusted({ $or: [{ number: undefined }] }), 'undefined'],
    ['undefined in $expr', trusted({ $expr: { $ne: ['$number', undefined] } }), 'undefined'],
    ['JSON as an operand', { number: trusted({ $eq: injected }) }, 'cannot be cast'],
    ['JSON as a member', { extra: trusted({ $in: [injected] }) }, '"$" key'],
    ['JSON as a list', { number: trusted({ $in: injected }) }, 'needs an array'],
    ['JSON as an $elemMatch in $all', { tags: trusted({ $all: [{ $elemMatch: injected }] }) }, 'Item.tags'],
    ['JSON as a pattern', { note: trusted({ $regex: injected }) }, 'a string or a RegExp'],
    ["'false' for $exists", { note: trusted({ $exists: 'false' }) }, 'true or false'],
    ['a pattern for a number', { number: trusted({ $not: /1/ }) }, 'no pattern'],
    ['no operator', { number: trusted({}) }, 'no operator'],
    ['an unknown operator', { number: trusted({ $gtee: 1 }) }, 'Did you mean "$gte"?'],
    ['an empty $or', trusted({ $or: [] }), 'at least one'],
    ['an empty branch', trusted({ $or: [{ number: 1 }, {}] }), 'empty branch'],
    ['an empty $elemMatch', { lines: trusted({ $elemMatch: {} }) }, 'empty'],
    ['$elemMatch on a scalar', { note: trusted({ $elemMatch: { $eq: 'a' } }) }, 'not an array'],
    ['a typo in $expr', trusted({ $expr: { $ne: ['$nmber', 1] } }), 'Did you mean "number"?'],
    ['JavaScript', trusted({ $where: 'true' }), '"$where"'],
    ['a spread copy', { ...trusted({ number: 1 }), flag: true }, 'copy'],
    ['a JSON copy', JSON.parse(JSON.stringify(trusted({ number: 1 }))), 'copy'],
    ['a cloned copy', structuredClone({ extra: trusted({ $gt: 1 }) }), 'copy'],
    ['a lookalike', Object.create(Object.getPrototypeOf(trusted({}))), 'plain object'],
    ['syntax inside a literal', { extra: { a: trusted({ $gt: 1 }) } }, 'where a literal belongs'],
  ])('refuses %s', (_, filter, message) => {
    expect(() => compile(filter)).toThrow(refusal('INVALID_FILTER', message));
  });

  test('refuses a filter that contains itself', () => {
    const filter: any = { $and: [] };
    filter.$and.push(filter);
    expect(() => compile(trusted(filter))).toThrow(refusal('INVALID_FILTER', 'cyclic'));
  });

  test('is refused by the bare driver', () => {
    expect(() => BSON.serialize({ n: trusted({ $gt: 1 }) })).toThrow(refusal('INVALID_ARGUMENT', 'remove trusted()'));
  });
});

describe('implicit conditions', () => {
  const names = async (model: typeof Animal, filter: unknown, withDeleted = false) =>
    (await collection(model).distinct('name', compileFilter(schemaOf(model), filter, { withDeleted }))).join(' ');

  beforeAll(() =>
    seed(Animal, [
      { name: 'animal' },
      { name: 'cat', __t: 'cat', deletedAt: null },
      { name: 'dog', __t: 'dog' },
      { name: 'gone', __t: 'dog', deletedAt: new Date(0) },
      { name: 'puppy', __t: 'puppy' },
    ]),
  );

  test('keep a variant to itself and its descendants', async () => {
    expect(await names(Animal, {})).toBe('animal cat dog puppy');
    expect(await names(Dog, {})).toBe('dog puppy');
    expect(await names(Dog, {}, true)).toBe('dog gone puppy');
  });

  test("hold beside the filter's own condition on the same field", async () => {
    expect(await names(Dog, { deletedAt: new Date(0) })).toBe('');
    expect(await names(Dog, { deletedAt: new Date(0) }, true)).toBe('gone');
  });

  test('cover a descendant that is declared later', () => {
    expect(implicitFilterOf(schemaOf(Cat), true)).toEqual({ __t: 'cat' });
    @Variant('kitten')
    class _Kitten extends Cat {}
    expect(implicitFilterOf(schemaOf(Cat), false)).toEqual({ __t: { $in: ['cat', 'kitten'] }, deletedAt: null });
    expect(implicitFilterOf(items, false)).toBeUndefined();
  });
});

describe('ids and paths', () => {
  test('an id is cast to its declared type, under either of its names', () => {
    expect(compileId(items, ids[0].toHexString())).toEqual(ids[0]);
    expect(compileId(schemaOf(Product), 'p1')).toBe('p1');
    expect(compileFilter(schemaOf(Product), { code: 'p1' })).toEqual({ _id: 'p1' });
    expect(compileFilter(schemaOf(Product), { _id: 'p1' })).toEqual({ _id: 'p1' });
  });

  test.each([[undefined], [null], ['nope'], [{ $ne: null }], [[ids[0]]], [trusted({ $ne: null })]])(
    '%j is no id',
    (id) => {
      expect(() => compileId(items, id)).toThrow(refusal('INVALID_FILTER'));
    },
  );

  test('a path is remembered, but not for ever', () => {
    const first = resolvePath(items, 'lines.0.sku');
    expect(first).toMatchObject({ stored: 'l.0.s', field: { property: 'sku' }, type: { kind: 'string' } });
    expect(resolvePath(items, 'lines.0.sku')).toBe(first);
    for (let key = 0; key < 2000; key++) resolvePath(items, `stock.${key}`);
    expect(resolvePath(items, 'lines.0.sku')).not.toBe(first);
  });
});
