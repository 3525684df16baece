import { Decimal128, Long, ObjectId, type Document } from 'mongodb';
import { describe, expect, test } from 'vitest';
import { compileFilter, trusted, type CompileUpdateOptions } from '../../src/query/index.js';
import { schemaOf, type Class } from '../../src/schema/index.js';
import { Animal, Dog, Item, Money, Product } from './models.js';
import { refusal, updateFor, useServer } from './support.js';

const { collection, seed } = useServer('query_update');

/** Runs one update on a collection that holds `before`, if anything, and gives the stored result. */
async function run(
  model: Class,
  before: Document | null,
  where: unknown,
  change: unknown,
  options?: CompileUpdateOptions,
) {
  await seed(model, before === null ? [] : [{ ...before }]);
  const filter = compileFilter(schemaOf(model), where);
  const { update, arrayFilters } = updateFor(model, change, { ...options, filter });
  await collection(model).updateOne(filter, update, { arrayFilters, upsert: options?.upsert });
  return collection(model).findOne({}, { projection: { _id: model === Product ? 1 : 0 } });
}

const issuesAt = (...paths: string[]) =>
  expect.objectContaining({
    code: 'VALIDATION_FAILED',
    issues: paths.map((path) => expect.objectContaining({ path })),
  });

const id = new ObjectId();
const x = { s: 'x', q: 1 };
const y = { s: 'y', q: 9 };
const decimal = (text: string) => Decimal128.fromString(text);

describe('operators', () => {
  test.each<[string, Document, unknown, Document]>([
    [
      'plain fields',
      { n: 1, keep: 1 },
      { number: '2', due: '2025-03-04' },
      { n: 2, keep: 1, due: new Date('2025-03-04') },
    ],
    ['$set of embedded values', {}, { $set: { address: { city: 'Oslo' } } }, { a: { c: 'Oslo', country: 'NZ' } }],
    ['$set at an index', { l: [x] }, { 'lines.0.quantity': 4 }, { l: [{ s: 'x', q: 4 }] }],
    [
      '$set of every element',
      { l: [x, y] },
      { 'lines.$[].sku': 'z' },
      {
        l: [
          { s: 'z', q: 1 },
          { s: 'z', q: 9 },
        ],
      },
    ],
    ['$set of null', { rank: 1 }, { rank: null }, { rank: null }],
    ['$set of text with $', {}, { note: '$n', 'stock.$odd': 1 }, { note: '$n', stock: { $odd: 1 } }],
    [
      '$set of odd map keys',
      {},
      {
        stock: new Map([
          ['a.b', 1],
          ['$c', 2],
        ]),
      },
      { stock: { 'a.b': 1, $c: 2 } },
    ],
    ['$set of a free-form value', {}, { extra: { $inc: { n: 1 } } }, { extra: { $inc: { n: 1 } } }],
    ['$unset', { note: 'a', stock: { a: 1, b: 2 } }, { $unset: { note: true, 'stock.a': '' } }, { stock: { b: 2 } }],
    ['$inc below min', { n: 5, cost: 1 }, { $inc: { number: '-2', cost: new Money(2) } }, { n: 3, cost: 3 }],
    ['$inc of a bigint', { big: 2n ** 60n }, { $inc: { big: 1n } }, { big: Long.fromBigInt(2n ** 60n + 1n) }],
    ['$mul', { price: decimal('0.1') }, { $mul: { price: decimal('3') } }, { price: decimal('0.3') }],
    ['$min and $max', { n: 5, rank: 5 }, { $min: { number: 2 }, $max: { rank: 2 } }, { n: 2, rank: 5 }],
    ['$currentDate', {}, { $currentDate: { due: true } }, { due: expect.any(Date) }],
    ['$bit', { n: 1 }, { $bit: { number: { or: 2 ** 40 } } }, { n: 2 ** 40 + 1 }],
    ['$rename', { note: 'a' }, { $rename: { note: 'memo' } }, { m: 'a' }],
    [
      '$push',
      { l: [] },
      { $push: { lines: { sku: 'x' }, watcherIds: id.toHexString() } },
      { l: [x], watcherIds: [id] },
    ],
    [
      '$push with modifiers',
      { l: [x] },
      { $push: { lines: { $each: [{ sku: 'y', quantity: 9 }], $sort: { quantity: 'desc' }, $slice: 1 } } },
      { l: [y] },
    ],
    [
      '$push at a position',
      { tags: ['b'] },
      { $push: { tags: { $each: ['$a'], $position: 0 } } },
      { tags: ['$a', 'b'] },
    ],
    ['$addToSet', { tags: ['a'] }, { $addToSet: { tags: { $each: ['a', 'b'] } } }, { tags: ['a', 'b'] }],
    ['$pop', { tags: ['a', 'b'] }, { $pop: { tags: -1 } }, { tags: ['b'] }],
    ['$pull of a value', { watcherIds: [id] }, { $pull: { watcherIds: id.toHexString() } }, { watcherIds: [] }],
    ['$pull by fields', { l: [x, y] }, { $pull: { lines: { quantity: trusted({ $gt: 5 }) } } }, { l: [x] }],
    ['$pull by operators', { tags: ['a', 'b'] }, { $pull: { tags: trusted({ $in: ['a'] }) } }, { tags: ['b'] }],
    ['$pull of JSON, literally', { extra: [1, { $ne: 0 }] }, { $pull: { extra: { $ne: 0 } } }, { extra: [1] }],
    ['$pullAll', { l: [x, y] }, { $pullAll: { lines: [{ quantity: 1, sku: 'x' }] } }, { l: [y] }],
  ])('store %s', async (_, before, update, after) => {
    expect(await run(Item, before, {}, update)).toEqual(after);
  });

  test('reach the matched element through $', async () => {
    const after = await run(Item, { l: [x, y] }, { 'lines.sku': 'y' }, { $inc: { 'lines.$.quantity': 1 } });
    expect(after).toEqual({ l: [x, { s: 'y', q: 10 }] });
  });

  test('reach elements through array filters, with stored names and cast values', async () => {
    const arrayFilters = [{ 'big.quantity': trusted({ $gt: '5' }) }, { tag: 'a' }];
    const update = { 'lines.$[big].sku': 'z', 'tags.$[tag]': 'c' };
    const after = await run(Item, { l: [x, y], tags: ['a', 'b'] }, {}, update, { arrayFilters });
    expect(after).toEqual({ l: [x, { s: 'z', q: 9 }], tags: ['c', 'b'] });
  });

  test.each<[string, unknown, string, CompileUpdateOptions?]>([
    ['an empty update', {}, 'changes nothing'],
    ['an empty operator', { $set: {} }, 'changes nothing'],
    ['$setOnInsert alone without upsert', { $setOnInsert: { number: 1 } }, 'changes nothing'],
    ['no update', undefined, 'plain object'],
    ['a pipeline from JSON', [{ $set: { number: 1 } }], 'trusted()'],
    ['undefined', { note: undefined }, '$unset'],
    ['a typo', { nmber: 1 }, 'Did you mean "number"?'],
    ['an unknown operator', { $sett: { number: 1 } }, 'Did you mean "$set"?'],
    ['fields beside operators', { note: 'a', $inc: { number: 1 } }, 'mixes'],
    ['__proto__', JSON.parse('{"$set":{"__proto__":{"polluted":1}}}'), 'prototype key'],
    ['a prototype path', { 'extra.constructor.prototype.polluted': 1 }, 'prototype key'],
    ['a key that the driver reserves', { 'stock._bsontype': 1 }, 'reserves'],
    ['the id', { _id: id }, 'an id never changes'],
    ['a path with no element', { 'lines.sku': 'a' }, 'which elements'],
    ['a map key that is an operator', { 'stock.$[]': 1 }, 'whole map'],
    ['$inc of text', { $inc: { note: 1 } }, '$inc cannot change Item.note'],
    ['$push to a scalar', { $push: { note: 'a' } }, '$push cannot change'],
    ['$max of an array', { $max: { tags: ['a'] } }, '$max cannot change'],
    ['$currentDate as a timestamp', { $currentDate: { due: { $type: 'timestamp' } } }, "'date'"],
    ['$unset: false', { $unset: { note: false } }, 'true, 1'],
    ['$unset of an element', { $unset: { 'tags.0': true } }, '$pull'],
    ['$pop: 0', { $pop: { tags: 0 } }, '-1 for the first'],
    ['$slice in $addToSet', { $addToSet: { tags: { $each: [], $slice: 0 } } }, 'no modifier'],
    ['$pull by JSON operators', JSON.parse('{"$pull":{"tags":{"$ne":null}}}'), 'trusted()'],
    ['$pull by no fields', { $pull: { lines: {} } }, 'every one'],
    ['$pull by an undefined field', { $pull: { lines: { sku: undefined } } }, 'undefined'],
    ['$rename to another type', { $rename: { note: 'rank' } }, 'another type'],
    ['one path twice', { $set: { number: 1 }, $inc: { number: 1 } }, 'twice'],
    ['a path and its parent', { 'address.zip': 1, address: { city: 'a' } }, 'twice'],
    ['a missing array filter', { 'tags.$[tag]': 'a' }, '$[tag]'],
    ['an unused array filter', { note: 'a' }, '"tag"', { arrayFilters: [{ tag: 'a' }] }],
    [
      'JSON operators in an array filter',
      { 'tags.$[tag]': 'a' },
      'trusted()',
      { arrayFilters: [{ tag: { $ne: null } }] },
    ],
    ['trusted() as a value', { extra: trusted({ $add: [1] }) }, 'stages'],
  ])('refuse %s', (_, update, message, options) => {
    expect(() => updateFor(Item, update, options)).toThrow(refusal('INVALID_UPDATE', message));
  });

  test("do not hold a part of a free-form value to the whole field's rules", async () => {
    const update = { $set: { 'settings.a': null, 'settings.b': 1 }, $push: { 'settings.c': 'x' } };
    expect(await run(Item, {}, {}, update)).toEqual({ settings: { a: null, b: 1, c: ['x'] } });
  });

  test('show no value from inside a hidden field', () => {
    const hidden = refusal('VALIDATION_FAILED', /^(?!.*4242).*vault\.quantity(?!.*4242)/s);
    expect(() => updateFor(Item, { 'vault.quantity': '4242x' })).toThrow(hidden);
    const filter = compileFilter(schemaOf(Item), { number: 1, 'vault.sku': 'a', 'vault.quantity': -4242 });
    expect(() => updateFor(Item, { note: 'a' }, { upsert: true, filter })).toThrow(hidden);
  });

  test('report every invalid value at once', () => {
    const update = {
      $set: { number: -1, status: 'lost', note: null, address: {} },
      $unset: { tags: true },
      $inc: { rank: 'many' },
      $push: { lines: { sku: 'x', quantity: -1 } },
    };
    const paths = ['number', 'status', 'note', 'address.city', 'tags', 'rank', 'lines.0.quantity'];
    expect(() => updateFor(Item, update)).toThrow(issuesAt(...paths));
  });
});

describe('versions and timestamps', () => {
  const old = { name: 'Rex', __t: 'dog', v: 3, createdAt: new Date(0), updatedAt: new Date(0) };

  test.each([
    ['operators', { $inc: { age: 1 } }],
    ['a pipeline', trusted([{ $set: { age: { $strLenCP: '$name' } } }])],
    ['a pipeline that replaces the document', trusted([{ $replaceWith: { name: '$name', createdAt: '$createdAt' } }])],
  ])('move with %s', async (_, update) => {
    const start = Date.now();
    const after = await run(Dog, old, {}, update);
    expect(after).toMatchObject({ name: 'Rex', __t: 'dog', v: 4, createdAt: new Date(0) });
    expect(after.updatedAt.getTime()).toBeGreaterThanOrEqual(start);
  });

  test('keep an updatedAt that the update sets itself', async () => {
    expect(await run(Dog, old, {}, { updatedAt: new Date(5) })).toMatchObject({ v: 4, updatedAt: new Date(5) });
  });

  test('refuse an update that would keep updatedAt from moving', () => {
    for (const update of [
      { $unset: { updatedAt: true } },
      { $inc: { age: 1 }, $setOnInsert: { updatedAt: new Date() } },
    ]) {
      expect(() => updateFor(Dog, update)).toThrow(refusal('INVALID_UPDATE', 'from moving'));
    }
  });

  test("take createdAt from an upsert's filter", async () => {
    const after = await run(Dog, null, { createdAt: new Date(5) }, { name: 'Rex' }, { upsert: true });
    expect(after.createdAt).toEqual(new Date(5));
  });

  test('stay when an upsert with only $setOnInsert finds a document', async () => {
    expect(await run(Dog, old, { name: 'Rex' }, { $setOnInsert: { age: 1 } }, { upsert: true })).toEqual(old);
  });

  test.each([
    [{ version: 9 }],
    [{ $unset: { version: 1 } }],
    [{ $rename: { age: 'version' } }],
    [{ __t: 'cat' }],
    [trusted([{ $set: { version: 1 } }])],
    [trusted([{ $unset: ['__t'] }])],
  ])('refuse a write to the version or the type key (%#)', (update) => {
    expect(() => updateFor(Animal, update)).toThrow(refusal('INVALID_UPDATE', 'Leave it out'));
  });
});

describe('pipelines', () => {
  test('use property names, and can move a field that is no longer declared', async () => {
    const update = trusted([
      { $set: { number: { $add: ['$number', '$legacy'] }, memo: { $literal: '$number' } } },
      { $unset: 'legacy' },
    ]);
    expect(await run(Item, { n: 1, legacy: 2 }, {}, update)).toEqual({ n: 3, m: '$number' });
  });

  test.each([[[]], [[{ $match: {} }]], [[{ $set: { note: undefined } }]], [[{ $set: {}, $unset: 'note' }]]])(
    'refuse %j',
    (stages) => {
      expect(() => updateFor(Item, trusted(stages))).toThrow(refusal('INVALID_UPDATE'));
    },
  );

  test('cannot remove a required field', () => {
    expect(() => updateFor(Item, trusted([{ $unset: 'number' }]))).toThrow(issuesAt('number'));
  });
});

describe('upserts', () => {
  const upsert = (model: Class, where: unknown, update: unknown) => run(model, null, where, update, { upsert: true });
  const defaults = { status: 'open', tags: [] };

  test.each([
    ['operators', { $inc: { tricks: 2 } }, 2],
    ['$setOnInsert alone', { $setOnInsert: {} }, 0],
    ['a pipeline that reads a default', trusted([{ $set: { tricks: { $add: ['$tricks', 2] } } }]), 2],
  ])('insert a whole variant with %s', async (_, update, tricks) => {
    const dates = { createdAt: expect.any(Date), updatedAt: expect.any(Date), deletedAt: null };
    expect(await upsert(Dog, { name: 'Rex' }, update)).toEqual({
      name: 'Rex',
      z: 'north',
      __t: 'dog',
      v: 1,
      tricks,
      ...dates,
    });
  });

  test.each<[string, unknown, unknown, Document]>([
    ["the filter's values over defaults", { number: 1, status: 'paid' }, { note: 'a' }, { status: 'paid', note: 'a' }],
    ['a list of one', { number: trusted({ $in: [1] }) }, { note: 'a' }, { note: 'a' }],
    ['$and and a lone $or', trusted({ $and: [{ $or: [{ number: { $eq: 1 } }] }] }), { note: 'a' }, { note: 'a' }],
    ['what operators create', {}, { $inc: { number: 1 }, $push: { tags: 'a' } }, { tags: ['a'] }],
    ["an embedded class's defaults", { number: 1 }, { 'address.city': 'Oslo' }, { a: { c: 'Oslo', country: 'NZ' } }],
    [
      "a map entry's defaults",
      { number: 1, 'depots.n.city': 'A' },
      { $setOnInsert: {} },
      { depots: { n: { c: 'A', country: 'NZ' } } },
    ],
    [
      'an array set whole over an element',
      { number: 1, tags: 'a' },
      { $setOnInsert: { tags: ['a'] } },
      { tags: ['a'] },
    ],
  ])('insert %s', async (_, where, update, expected) => {
    expect(await upsert(Item, where, update)).toEqual({ n: 1, ...defaults, ...expected });
  });

  test('take a custom id from the filter or from $setOnInsert', async () => {
    expect((await upsert(Product, { code: 'p' }, { title: 'T' }))._id).toBe('p');
    expect((await upsert(Product, { title: 'T' }, { $setOnInsert: { code: 'q' } }))._id).toBe('q');
    await expect(upsert(Product, {}, { title: 'T' })).rejects.toEqual(issuesAt('code'));
  });

  test.each<[string, unknown, unknown, string]>([
    ['a missing required field', {}, { note: 'a' }, 'number'],
    ['a required field that only has a range', { number: trusted({ $gt: 1 }) }, { note: 'a' }, 'number'],
    ['a required field that is null', { number: null }, { note: 'a' }, 'number'],
    ['an invalid value from the filter', { number: 1, status: 'lost' }, { note: 'a' }, 'status'],
    ['half an embedded object', { number: 1 }, { 'address.zip': 1 }, 'address.city'],
    [
      'half an embedded object from the filter',
      { number: 1, address: { city: 'a' } },
      { note: 'a' },
      'address.country',
    ],
    ['an element in place of an array', { number: 1, tags: 'a' }, { note: 'a' }, 'tags'],
    ['$all in place of an array', { number: 1, tags: trusted({ $all: ['a'] }) }, { note: 'a' }, 'tags'],
    ['an object in place of an array', { number: 1, 'lines.sku': 'a' }, { note: 'a' }, 'lines'],
    ['an index in place of an array', { number: 1 }, { 'tags.0': 'a' }, 'tags'],
    ['a required array that is only pulled from', { number: 1 }, { $pull: { tags: 'a' } }, 'tags'],
    ['a pipeline that leaves a field out', {}, trusted([{ $set: { note: 'a' } }]), 'number'],
  ])('refuse %s', async (_, where, update, path) => {
    await expect(upsert(Item, where, update)).rejects.toEqual(issuesAt(path));
  });
});
