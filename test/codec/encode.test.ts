import { runInNewContext } from 'node:vm';
import * as otherBson from 'bson';
import { Binary, BSON, Decimal128, Long, ObjectId, UUID } from 'mongodb';
import * as v from 'valibot';
import { describe, expect, it } from 'vitest';
import { z } from 'zod';
import { Validation } from '../../src/codec/index.js';
import { Embedded, Entity, Field, mapOf, Variant } from '../../src/schema/index.js';
import { checked, codec, create, holding, issuesOf, load } from './support.js';

const HEX = '65a1b2c3d4e5f60718293a4b';
const UUID_TEXT = '0f8fad5b-d9cb-469f-a165-70867728950e';

@Embedded()
class Line {
  @Field(String, { minLength: 1 }) sku!: string;
  @Field(Number, { min: 1 }) quantity = 1;
}

@Entity('orders')
class Order {
  _id!: ObjectId;
  @Field(String, { name: 'ref' }) reference!: string;
  @Field([() => Line]) lines: Line[] = [];
  @Field(mapOf(Number), { optional: true }) totals?: Map<string, number>;
  @Field(Object, { optional: true }) meta?: any;
  @Field(Date, { optional: true }) at?: Date;
  scratch = 'not stored';
}

describe('casting', () => {
  it.each<[any, unknown, unknown]>([
    [Number, '42', 42],
    [Number, '-1.5e3', -1500],
    [Number, ' 42\n', 42],
    [Number, '0.00e5', 0],
    [Number, '1.2e18', 1.2e18],
    [Boolean, ' TRUE', true],
    [Boolean, 'False', false],
    [BigInt, ' -7 ', -7n],
    [Decimal128, '\t1.50 ', new Decimal128('1.50')],
    [Date, ' 2025-03-04 ', new Date('2025-03-04T00:00:00Z')],
    [ObjectId, `${HEX} `, new ObjectId(HEX)],
    [String, ' a ', ' a '],
    [Number, 7n, 7],
    [Number, Long.fromInt(7), 7],
    [Boolean, 'true', true],
    [Boolean, '0', false],
    [Date, '2025-03-04', new Date('2025-03-04T00:00:00Z')],
    [Date, '2025-03-04T10:30', new Date('2025-03-04T10:30:00Z')],
    [Date, '2025-03-04 10:30:05.123456+0200', new Date('2025-03-04T08:30:05.123Z')],
    [Date, '2024-02-29', new Date('2024-02-29T00:00:00Z')],
    [Date, '2025-02-28T23:59:59.999Z', new Date(Date.UTC(2025, 1, 28, 23, 59, 59, 999))],
    [Date, '2025-01-31T00:00:00.000Z', new Date(Date.UTC(2025, 0, 31))],
    [Date, 5, new Date(5)],
    [ObjectId, HEX.toUpperCase(), new ObjectId(HEX)],
    [String, new ObjectId(HEX), HEX],
    [BigInt, '9223372036854775807', 2n ** 63n - 1n],
    [BigInt, 5, 5n],
    [Decimal128, '0.10', new Decimal128('0.10')],
    [Decimal128, 19.99, new Decimal128('19.99')],
    [UUID, UUID_TEXT.toUpperCase(), new UUID(UUID_TEXT)],
    [Buffer, new Uint8Array([1]), Buffer.from([1])],
    [Buffer, new Binary(Buffer.from([1])), Buffer.from([1])],
    [[Number], ['1', 2], [1, 2]],
    [mapOf(Number), { a: '1' }, new Map([['a', 1]])],
  ])('takes case %#', (type, given, held) => {
    expect(create(holding(type), { x: given }).instance.x).toStrictEqual(held);
  });

  it.each<[any, unknown[]]>([
    [
      Number,
      [
        '',
        ' ',
        '12abc',
        '1,5',
        '0x10',
        '1e999',
        '1e-999',
        '4 2',
        '9007199254740993.5',
        '9007199254740993',
        'Infinity',
        NaN,
        true,
        [],
        {},
        2n ** 53n,
        new Date(),
      ],
    ],
    [
      Date,
      [
        '',
        '12abc',
        '1,5',
        '03/04/2025',
        '2025-02-30',
        '2025-02-29T00:00:00.000Z',
        '2025-02-00T00:00:00.000Z',
        '2025-13-01T00:00:00.000Z',
        '2025-01-01T10:60:00.000Z',
        '2025-13-01',
        '2025-01-01T25:00',
        '2025',
        'today',
        new Date(NaN),
        1.5,
      ],
    ],
    [Boolean, ['', 'yes', 2]],
    [String, [42, true, {}, ['a'], () => 'a']],
    [ObjectId, ['', 'twelve chars', 5, { _bsontype: 'ObjectId', id: HEX }]],
    [BigInt, ['', '1.5', 1.5, 2 ** 53, 2n ** 63n, -(2n ** 63n) - 1n]],
    [
      Decimal128,
      ['', 'NaN', '1,5', 2 ** 53, Infinity, '1e7000', '1e-7000', `0.${'1'.repeat(40)}`, new Decimal128('NaN')],
    ],
    [UUID, ['', HEX, Buffer.alloc(16)]],
    [Buffer, ['text', [1]]],
    [[String], ['a', {}, new Set(['a'])]],
    [mapOf(String), [[], 'a', new Map([[1, 'a']]), { 'a\0': 'b' }]],
    [() => Line, ['a', [], new Date(), new ObjectId()]],
    [
      Object,
      [
        NaN,
        new Date(NaN),
        2n ** 64n,
        new Set(),
        new URL('https://example.com'),
        () => 1,
        Symbol(),
        { _bsontype: 'Long' },
      ],
    ],
  ])('refuses what it would have to guess at or round, naming the field: case %#', (type, values) => {
    for (const x of values) expect(Object.keys(issuesOf(() => create(holding(type), { x })))).toEqual(['x']);
  });

  it('casts what the program assigns, and leaves the instance holding the result', () => {
    const order: any = Object.assign(new Order(), { _id: HEX, reference: 'a', at: '2025-01-02' });
    order.lines.push({ sku: 's', quantity: '2' });
    order.totals = { net: '3' };
    const document = checked((check) => codec(Order).encode(order, check));
    expect(document).toStrictEqual({
      _id: new ObjectId(HEX),
      ref: 'a',
      lines: [{ sku: 's', quantity: 2 }],
      totals: { net: 3 },
      at: new Date('2025-01-02'),
    });
    expect(Object.keys(document)[0]).toBe('_id');
    expect(order.lines[0]).toBeInstanceOf(Line);
    expect(order).toMatchObject({ totals: new Map([['net', 3]]), at: new Date('2025-01-02'), _id: new ObjectId(HEX) });
  });

  it('keeps refusing an assigned object with an undeclared key', () => {
    const { instance, save } = load(Order, { ref: 'a', lines: [] });
    instance.lines.push({ sku: 's', colour: 'red' } as any);
    expect(issuesOf(save)).toHaveProperty(['lines.0.colour']);
    expect(issuesOf(save)).toHaveProperty(['lines.0.colour']);
  });

  it('takes values from another copy of bson and from another realm', () => {
    expect(otherBson.ObjectId).not.toBe(ObjectId);
    const samples: [any, unknown, unknown][] = [
      [otherBson.ObjectId, new otherBson.ObjectId(HEX), new ObjectId(HEX)],
      [otherBson.UUID, new otherBson.UUID(UUID_TEXT), new UUID(UUID_TEXT)],
      [otherBson.Decimal128, new otherBson.Decimal128('1.5'), new Decimal128('1.5')],
      [runInNewContext('Date'), runInNewContext('new Date(5)'), new Date(5)],
      [mapOf([Number]), runInNewContext('new Map([["a", [1]]])'), { a: [1] }],
      [Buffer, runInNewContext('new Uint8Array([1])'), Buffer.from([1])],
    ];
    for (const [type, x, expected] of samples) {
      for (const target of [holding(type), holding(Object)]) {
        expect(BSON.serialize({ x: create(target, { x }).document.x })).toEqual(BSON.serialize({ x: expected }));
      }
    }
  });
});

describe('building', () => {
  it('keeps initialisers, and shares nothing with its input or its document', () => {
    const input = {
      reference: 'a',
      lines: undefined,
      meta: { list: [1] },
      totals: new Map([['a', 1]]),
      at: new Date(1),
    };
    const { instance, document } = create(Order, input);
    instance.meta.list.push(2);
    instance.totals!.set('b', 2);
    instance.at!.setTime(2);
    instance.lines.push(new Line());
    expect(input).toMatchObject({ meta: { list: [1] }, totals: new Map([['a', 1]]) });
    expect(document).toStrictEqual({
      _id: instance._id,
      ref: 'a',
      lines: [],
      totals: { a: 1 },
      meta: { list: [1] },
      at: new Date(1),
    });
  });

  it('refuses undeclared and prototype keys, and changes no prototype', () => {
    const input = JSON.parse(
      '{"reference":"a","ref":"a","__proto__":{"admin":1},"constructor":{"prototype":{"admin":1}},"lines":[{"sku":"s","__proto__":{"admin":1}}]}',
    );
    expect(Object.keys(issuesOf(() => create(Order, input)))).toEqual([
      'ref',
      '__proto__',
      'constructor',
      'lines.0.__proto__',
    ]);
    expect('admin' in new Order()).toBe(false);
  });

  it('honours the type key, declared or not', () => {
    @Entity('shapes', { typeKey: 'kind' })
    class Shape {
      @Field(String, { name: 'k' }) kind = 'plain';
    }
    @Variant('circle')
    class Circle extends Shape {}
    @Variant('rush')
    class Rush extends Order {}
    expect(create(Order, { __t: 'rush', reference: 'a' })).toMatchObject({
      instance: expect.any(Rush),
      document: { __t: 'rush' },
    });
    expect(issuesOf(() => create(Order, { __t: 'slow', reference: 'a' }))).toEqual({ __t: 'must be one of: rush' });
    expect(create(Shape, { kind: 'circle' })).toMatchObject({
      instance: expect.any(Circle),
      document: { k: 'circle' },
    });
    expect(create(Shape, { kind: 'blob' }).document.k).toBe('blob');
    const circle = Object.assign(new Circle(), { _id: new ObjectId() });
    expect(checked((check) => codec(Shape).encode(circle, check)).k).toBe('circle');
    const { instance, save } = load(Shape, { k: 'plain' });
    instance.kind = 'circle';
    expect(issuesOf(save).kind).toMatch(/type key/);
  });
});

describe('validation', () => {
  it('reports every failing path at once, each once', () => {
    const input = {
      at: 'soon',
      lines: [{ sku: 'a' }, { sku: '', quantity: 0 }, { quantity: 'x' }],
      totals: { a: null },
    };
    expect(() => create(Order, input)).toThrow(
      expect.objectContaining({ code: 'VALIDATION_FAILED', issues: expect.objectContaining({ length: 7 }) }),
    );
    expect(issuesOf(() => create(Order, input))).toEqual({
      reference: 'is required',
      at: expect.stringContaining('must be a date'),
      'lines.1.sku': 'must have a length of at least 1',
      'lines.1.quantity': 'must be at least 1',
      'lines.2.sku': 'is required',
      'lines.2.quantity': expect.stringContaining('must be a number, not this string; give digits'),
      'totals.a': 'must be a number, not null',
    });
  });

  it.each<[any, any, unknown, unknown, string]>([
    [String, { enum: ['a'] }, 'a', 'b', 'x'],
    [[String], { enum: ['a'] }, ['a'], ['a', 'b'], 'x.1'],
    [String, { match: /^a/g }, 'a', 'b', 'x'],
    [[String], { maxLength: 1 }, ['long'], ['a', 'b'], 'x'],
    [mapOf(Number), { max: 1 }, { a: 1 }, { a: 2 }, 'x.a'],
    [mapOf(Number), { minLength: 1 }, { a: 1 }, {}, 'x'],
    [Date, { min: new Date(5) }, new Date(5), new Date(4), 'x'],
    [BigInt, { max: 2n ** 60n }, 2n ** 60n, 2n ** 60n + 1n, 'x'],
    [Decimal128, { max: 1 }, '1.000', '1.000000000000000000000000000000001', 'x'],
    [String, { nullable: true }, null, undefined, 'x'],
    [String, { optional: true }, undefined, null, 'x'],
    [Number, { validate: (n: number) => n % 2 === 0 }, '2', 3, 'x'],
    [String, { validate: z.email() }, 'a@example.com', 'a', 'x'],
    [Object, { validate: z.object({ a: z.array(z.number()) }) }, { a: [1] }, { a: ['1'] }, 'x.a.0'],
    [Object, { validate: v.object({ a: v.number() }) }, { a: 1 }, { a: '1' }, 'x.a'],
  ])('applies the rule of case %#', (type, options, good, bad, path) => {
    const target = holding(type, options);
    for (let i = 0; i < 2; i++) expect(issuesOf(() => create(target, { x: good }))).toEqual({});
    expect(Object.keys(issuesOf(() => create(target, { x: bad })))).toEqual([path]);
  });

  it('waits for async validators, and reports them with the rest', async () => {
    @Entity('users')
    class User {
      @Field(String, { validate: async () => 'is taken' }) name = 'a';
      @Field(String, { validate: z.string().refine(async () => false, 'is banned') }) email = 'a';
      @Field(String, { validate: () => Promise.reject(new Error('is unreachable')) }) site = 'a';
    }
    const check = new Validation('User');
    codec(User).encode(new User(), check);
    const error: any = await check.finish()!.catch((error) => error);
    expect(error.issues.map(({ message }: any) => message).sort()).toEqual([
      'is banned',
      'is required',
      'is taken',
      'is unreachable',
    ]);
    expect(new Validation('User').finish()).toBeUndefined();
  });

  it("never shows a hidden field's value", () => {
    const thrower = (value: string) => {
      throw new Error(`bad ${value}`);
    };
    for (const validate of [v.pipe(v.string(), v.email()), thrower, (value: string) => `bad ${value}`]) {
      expect(issuesOf(() => create(holding(String, { validate }), { x: 'hunter2' })).x).toContain('hunter2');
      expect(issuesOf(() => create(holding(String, { validate, hidden: true }), { x: 'hunter2' }))).toEqual({
        x: 'is not valid',
      });
    }
  });
});

describe('limits', () => {
  const nest = (levels: number): object => (levels === 1 ? {} : { a: nest(levels - 1) });
  const MB = 1024 * 1024;

  it('allow 100 levels and refuse 101', () => {
    expect(issuesOf(() => create(holding(Object), { x: nest(100) }))).toEqual({});
    expect(issuesOf(() => create(holding(Object), { x: nest(101) })).x).toMatch(/more than 100 levels/);
  });

  it('refuse a cyclic object, however it branches', () => {
    @Embedded()
    class Node {
      @Field([() => Node]) children: Node[] = [];
    }
    const plain: any = { children: [] };
    const node = new Node();
    for (const cyclic of [plain, node]) cyclic.children.push(cyclic, cyclic);
    for (const [type, x] of [
      [Object, plain],
      [() => Node, plain],
      [() => Node, node],
    ] as const) {
      expect(() => create(holding(type), { x })).toThrow(/x: .*cyclic/);
      const { instance, save } = load(holding(type), { x: { children: [] } });
      instance.x = x;
      expect(save).toThrow(/x: .*cyclic/);
    }
  });

  it('count 16 MB in bytes, on insert and on save', () => {
    const Text = holding(String);
    const fits = 'a'.repeat(16 * MB - 30);
    expect(BSON.calculateObjectSize(create(Text, { x: fits }).document)).toBe(16 * MB);
    expect(() => create(Text, { x: `${fits}a` })).toThrow(/16 MB/);
    expect(() => create(Text, { x: '€'.repeat(5.5 * MB) })).toThrow(/16 MB/);
    const { instance, save } = load(Order, { ref: 'a'.repeat(15 * MB) });
    instance.meta = Buffer.alloc(2 * MB);
    expect(save).toThrow(/16 MB/);
  });
});

describe('the elements of a list', () => {
  const withLines = (...lines: object[]) => create(Order, { reference: 'a', lines }).document.lines;

  it('are each read by their own keys, whatever the element before had', () => {
    const inherits = Object.assign(Object.create({ quantity: 9 }), { sku: 'e' });
    expect(
      withLines(
        { sku: 'a', quantity: 2 },
        inherits,
        { sku: 'b' },
        { sku: 'c', quantity: 3 },
        { quantity: 4, sku: 'd' },
      ),
    ).toEqual([2, 1, 1, 3, 4].map((quantity, at) => ({ sku: 'aebcd'[at], quantity })));
    expect(Object.keys(issuesOf(() => withLines({ sku: 'a' }, { sku: 'b', price: 1 })))).toEqual(['lines.1.price']);
  });

  it('are not taken for instances because of what they call their constructor', () => {
    class Wider extends Line {
      extra = 1;
    }
    Wider.prototype.constructor = Line;
    const lines = [Object.assign(new Wider(), { sku: 'a' }), { sku: 'b', constructor: Line }];
    expect(Object.keys(issuesOf(() => withLines(...lines)))).toEqual(['lines.0.extra', 'lines.1.constructor']);
  });
});
