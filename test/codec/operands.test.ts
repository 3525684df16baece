import { Binary, Decimal128, Double, Long, ObjectId, Timestamp, UUID } from 'mongodb';
import { describe, expect, it } from 'vitest';
import {
  castStored,
  describeType,
  encodeValue,
  loadValue,
  sameStored,
  storedAt,
  UNCASTABLE,
} from '../../src/codec/index.js';
import { Embedded, Field, mapOf, schemaOf } from '../../src/schema/index.js';
import { checked, holding, issuesOf } from './support.js';

@Embedded()
class Size {
  @Field(Number, { name: 'w', min: 1 }) width!: number;
  @Field(String) unit = 'cm';
}

const fieldOf = (type: any, options?: any) => schemaOf(holding(type, options)).byProperty.get('x')!;

describe("a filter's operand", () => {
  it('is cast to stored form with no rules and no defaults', () => {
    const id = new ObjectId();
    expect(castStored(fieldOf([ObjectId]).type, Object.freeze([id.toHexString()]))).toEqual([id]);
    expect(castStored(fieldOf(() => Size).type, { width: '0' })).toStrictEqual({ w: 0 });
    expect(castStored(fieldOf(Number).type, null)).toBeNull();
  });

  it.each<[any, unknown[]]>([
    [Number, [undefined, { $ne: null }, '', [1]]],
    [String, [undefined, /a/, { $gt: '' }]],
    [[Number], [[undefined]]],
    [() => Size, [{ width: undefined }, { $ne: null }, JSON.parse('{"__proto__":{}}')]],
    [mapOf(Object), [{ a: undefined }, JSON.parse('{"__proto__":{}}')]],
    [
      Object,
      [undefined, () => 1, { a: undefined }, [{ a: () => 1 }], JSON.parse('{"a":{"__proto__":1}}'), { constructor: 1 }],
    ],
  ])('is refused if it could widen the filter: case %#', (type, values) => {
    for (const value of values) expect(castStored(fieldOf(type).type, value)).toBe(UNCASTABLE);
  });
});

describe("an update's value", () => {
  const encode = (field: any, type: any, value: unknown) =>
    checked((check) => encodeValue(field, type, value, 'a.x', check));

  it("is cast and encoded without touching the caller's object", () => {
    const field = fieldOf([() => Size]);
    const value = [{ width: '2' }];
    expect(encode(field, field.type, value)).toEqual([{ w: 2, unit: 'cm' }]);
    expect(value).toStrictEqual([{ width: '2' }]);
    expect(Object.keys(issuesOf(() => encode(field, field.type, [{ width: 0 }, {}])))).toEqual([
      'a.x.0.width',
      'a.x.1.width',
    ]);
  });

  it("meets the field's rules, and an element only those for items", () => {
    const field: any = fieldOf([Number], { max: 5, minLength: 2 });
    expect(encode(field, field.type.of, '5')).toBe(5);
    for (const [type, value] of [
      [field.type.of, 6],
      [field.type.of, null],
      [field.type, [1]],
      [field.type, null],
      [field.type, undefined],
    ]) {
      expect(Object.keys(issuesOf(() => encode(field, type, value)))).toEqual(['a.x']);
    }
  });
});

it('one stored value can be loaded and its type described', () => {
  expect(loadValue(fieldOf(() => Size).type, { w: 2n })).toStrictEqual(Object.assign(new Size(), { width: 2 }));
  expect(() => loadValue(fieldOf(Number).type, 'a')).toThrow(expect.objectContaining({ code: 'INVALID_STORED_VALUE' }));
  expect(describeType(fieldOf([Date]).type)).toBe('an array (each element a date)');
});

it('stored values are equal by value', () => {
  const uuid = new UUID();
  const groups = [
    [5, 5n, Long.fromInt(5), new Double(5), new Decimal128('5.00')],
    ['5'],
    [2 ** 53, 2n ** 53n],
    [2n ** 53n + 1n],
    [NaN, new Decimal128('NaN')],
    [Infinity, new Decimal128('Infinity')],
    [null],
    [undefined],
    [
      { a: 1, b: [2] },
      { b: [2n], a: 1 },
    ],
    [{ a: 1 }],
    [{ a: 1, b: null }],
    [{}],
    [[]],
    [[1, 2]],
    [[2, 1]],
    [new Date(5), new Date(5)],
    [uuid, new Binary(uuid.buffer, 4)],
    [Buffer.from(uuid.buffer), new Binary(uuid.buffer)],
    [new Timestamp({ t: 0, i: 5 }), new Timestamp({ t: 0, i: 5 })],
    [new ObjectId('a'.repeat(24)), new ObjectId('a'.repeat(24))],
    ['a'.repeat(24)],
  ];
  const values = groups.flatMap((group, index) => group.map((value) => ({ value, index })));
  for (const a of values)
    for (const b of values) expect(sameStored(a.value, b.value), `${a.index} ${b.index}`).toBe(a.index === b.index);
});

it('a stored path reaches own keys and array positions only', () => {
  expect(['a.0.b', 'a.length', 'constructor', 'a.1.b'].map((path) => storedAt({ a: [{ b: 1 }] }, path))).toEqual([
    1,
    undefined,
    undefined,
    undefined,
  ]);
});
