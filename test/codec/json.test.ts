import { Exclude, Expose, Transform, Type } from 'class-transformer';
import { Decimal128, ObjectId, UUID } from 'mongodb';
import { describe, expect, it } from 'vitest';
import { fromJSON, toJSON } from '../../src/codec/index.js';
import {
  BelongsTo,
  CreatedAt,
  DeletedAt,
  Embedded,
  Entity,
  Field,
  mapOf,
  type Ref,
  schemaOf,
  Variant,
  Version,
} from '../../src/schema/index.js';
import { create, holding, issuesOf } from './support.js';

@Embedded()
class Card {
  @Field(String) @Expose({ name: 'card_label' }) @Transform(({ value }) => value && `${value}!`) label!: string;
  @Field(String, { hidden: true, optional: true }) number?: string;
  @Field(ObjectId, { optional: true }) bankId?: ObjectId;
}

@Entity('users')
class User {
  #salutation = 'Dear';
  _id!: ObjectId;
  @Field(String, { minLength: 2 }) name!: string;
  @Field(String, { hidden: true }) @Expose() password = '';
  @Field(String, { optional: true }) @Exclude() note?: string;
  @Field(String, { optional: true }) @Expose({ groups: ['admin'] }) role?: string;
  @Field(String, { optional: true }) @Expose({ since: 2 }) locale?: string;
  @Field([() => Card], { optional: true }) cards?: Card[];
  @Field(() => Card, { optional: true }) @Type(() => Card) main?: Card;
  @Field(mapOf(() => Card), { optional: true }) wallet?: Map<string, Card>;
  @Field(ObjectId, { optional: true }) bossId?: ObjectId;
  @BelongsTo(() => User, 'bossId') boss?: Ref<User>;
  @Version() version!: number;
  @CreatedAt() createdAt!: Date;
  @DeletedAt() deletedAt?: Date;
  cache = 'not declared';

  @Expose({ groups: ['letter'] })
  get address() {
    return `${this.#salutation} ${this.name} (${this._id.toHexString()})`;
  }
}

const user = (input: object) => create(User, { name: 'Ann', password: 'secret', ...input }).instance;
const read = (json: unknown, options?: object) => fromJSON(schemaOf(User), json, options) as User;
const card = { label: 'a', number: 'secret' };

describe('toJSON', () => {
  it('leaves out hidden fields at any depth, from wherever it starts', () => {
    const ann = user({ cards: [card], main: card, wallet: { toString: card } });
    ann.boss = user({ main: card });
    ann.cards!.push({ ...card });
    for (const value of [ann, ann.main, ann.cards![0], { nested: [ann.boss] }])
      expect(JSON.stringify(value)).not.toContain('secret');
    const shown = { card_label: 'a!' };
    expect(toJSON(ann)).toStrictEqual({
      _id: ann._id.toHexString(),
      name: 'Ann',
      cards: [shown, shown],
      main: shown,
      wallet: { toString: shown },
      boss: { _id: ann.boss._id.toHexString(), name: 'Ann', main: shown },
    });
  });

  it('applies groups and versions, in relations too, and runs getters on the real instance', () => {
    const ann = user({ note: 'n', role: 'r', locale: 'l' });
    ann.boss = user({ role: 'boss' });
    expect(Object.keys(toJSON(ann, { version: 1 }))).toEqual(['_id', 'name', 'boss']);
    expect(toJSON(ann, { groups: ['admin', 'letter'], version: 2 })).toMatchObject({
      role: 'r',
      locale: 'l',
      boss: { role: 'boss' },
      address: `Dear Ann (${ann._id})`,
    });
  });

  it("uses a nested class's own toJSON, but not to show a hidden field", () => {
    @Embedded()
    class Token {
      @Field(String, { hidden: true }) value = 'secret';
      @Field(BigInt) uses = 1n;
      toJSON() {
        return { ...this, kind: 'token' };
      }
    }
    expect(
      toJSON(
        create(
          holding(() => Token),
          { x: {} },
        ).instance,
      ).x,
    ).toEqual({ uses: '1', kind: 'token' });
  });

  it('refuses a cycle', () => {
    const ann = user({});
    ann.boss = ann;
    expect(() => toJSON(ann)).toThrow(
      expect.objectContaining({ code: 'INVALID_ARGUMENT', message: expect.stringContaining('cyclic') }),
    );
  });
});

describe('a value in JSON', () => {
  const id = new ObjectId();
  const uuid = new UUID();
  const cents = {
    storedAs: BigInt,
    toStored: (value: { cents: bigint }) => value.cents,
    fromStored: (stored: bigint) => ({ cents: stored }),
  };

  it.each<[any, unknown, unknown]>([
    [ObjectId, id, id.toHexString()],
    [UUID, uuid, uuid.toHexString()],
    [Decimal128, new Decimal128('1.10'), '1.10'],
    [BigInt, 2n ** 62n, '4611686018427387904'],
    [Buffer, Buffer.from([251, 255]), '+/8='],
    [Date, new Date(5), '1970-01-01T00:00:00.005Z'],
    [cents, { cents: 5n }, '5'],
  ])('is a string and comes back the same at any depth: case %#', (type, value, text) => {
    @Embedded()
    class Inner {
      @Field(mapOf([type])) values!: unknown;
    }
    const Outer = holding([() => Inner]);
    const { instance } = create(Outer, { x: [{ values: { 'a.b': [value] } }] });
    const json = JSON.parse(JSON.stringify(instance));
    expect(json.x).toEqual([{ values: { 'a.b': [text] } }]);
    expect(fromJSON(schemaOf(Outer), json, { allow: ['_id'] })).toStrictEqual(instance);
  });

  it('is a string in a free-form field too', () => {
    const { instance } = create(holding(Object), { x: { a: [id, uuid, new Decimal128('1'), 2n ** 62n] } });
    expect(toJSON(instance).x).toEqual({ a: [id.toHexString(), uuid.toHexString(), '1', '4611686018427387904'] });
  });

  it('keeps keys that are named like built-ins', () => {
    const text = '{"__proto__":{"admin":1},"constructor":{"toString":2},"$a.b":{"then":3}}';
    for (const target of [holding(Object), holding(mapOf(Object))]) {
      expect(JSON.stringify(toJSON(fromJSON(schemaOf(target), { x: JSON.parse(text) })).x)).toBe(text);
    }
    expect('admin' in {}).toBe(false);
  });
});

describe('fromJSON', () => {
  const protectedValues = {
    _id: new ObjectId().toHexString(),
    version: 9,
    createdAt: '2020-01-01',
    deletedAt: '2020-01-01',
    password: 'mine',
  };
  const given = { card_label: 'a', number: 'mine' };
  const body = { name: 'Ann', ...protectedValues, cards: [given], main: given, wallet: { toString: given } };

  it('never sets the id, the version, timestamps or a hidden field at any depth', () => {
    const shown = { label: 'a!' };
    expect(read(body)).toEqual({
      name: 'Ann',
      password: '',
      cache: 'not declared',
      cards: [shown],
      main: shown,
      wallet: new Map([['toString', shown]]),
    });
  });

  it('sets those that are allowed', () => {
    const ann = read(body, { allow: ['_id', 'password', 'cards.number'] });
    expect(ann).toMatchObject({
      _id: new ObjectId(protectedValues._id),
      password: 'mine',
      version: undefined,
      cards: [{ number: 'mine' }],
      main: { number: undefined },
    });
    expect(ann.cards![0]).toBeInstanceOf(Card);
  });

  it('honours @Exclude and groups, and ignores relations and getters', () => {
    const json = { note: 'n', role: 'r', boss: { name: 'Bo' }, address: 'x', cache: 'x' };
    expect(read(json, { groups: ['letter'] })).toEqual(new User());
    expect(read(json, { groups: ['admin'] }).role).toBe('r');
  });

  it('reports every bad value, undeclared key and prototype key at once', () => {
    const json = JSON.parse(
      '{"name":"A","admin":true,"__proto__":{"admin":1},"constructor":1,"cards":[{"bankId":"x","__proto__":{}}]}',
    );
    expect(Object.keys(issuesOf(() => read(json))).sort()).toEqual([
      '__proto__',
      'admin',
      'cards.0.__proto__',
      'cards.0.bankId',
      'constructor',
      'name',
    ]);
    expect('admin' in new User()).toBe(false);
  });

  it('refuses what is no object, is too deep, or is not base64', () => {
    for (const json of [null, 'a', [], undefined]) expect(() => read(json)).toThrow(/must be an object/);
    const deep = JSON.parse(`{"x":${'['.repeat(5000)}${']'.repeat(5000)}}`);
    expect(() => fromJSON(schemaOf(holding(Object)), deep)).toThrow(/100 levels/);
    expect(() => fromJSON(schemaOf(holding(Buffer)), { x: 'not base64!' })).toThrow(/base64/);
  });

  it.each<[any, string]>([
    [Decimal128, '9007199254740993'],
    [Decimal128, '1234567.1234567891234'],
    [BigInt, '9007199254740993'],
    [Number, '9007199254740993'],
    [Number, '-1e999'],
    [[Number], '[1e999]'],
    [Object, '{ "a": [12345678901234567890] }'],
  ])('refuses a number that parsing rounded or overflowed: case %#', (type, text) => {
    const issues = issuesOf(() => fromJSON(schemaOf(holding(type)), { x: JSON.parse(text) }));
    expect(Object.values(issues)).toEqual([expect.stringContaining('text')]);
  });

  it('takes the largest exact integer, and a measure with an exponent', () => {
    const x = [Number.MAX_SAFE_INTEGER, 6.022e23, 0.1 + 0.2];
    expect(fromJSON(schemaOf(holding([Number])), { x })).toEqual({ x });
  });

  it.each<[any, RegExp]>([
    [Boolean, /true, false/],
    [Number, /42/],
    [Date, /ISO 8601/],
    [BigInt, /whole number/],
    [ObjectId, /24 hex/],
    [Decimal128, /12\.50/],
    [UUID, /32 hex/],
  ])('says once what would be accepted: case %#', (type, advice) => {
    expect(() => fromJSON(schemaOf(holding(type)), { x: 'on' })).toThrow(
      expect.objectContaining({ issues: [{ path: 'x', message: expect.stringMatching(advice) }] }),
    );
  });

  it('reports only the first thousand issues, and says so', () => {
    expect(() => fromJSON(schemaOf(holding([String])), { x: Array(20_000).fill(0) })).toThrow(
      expect.objectContaining({
        issues: expect.objectContaining({ length: 1000 }),
        message: expect.stringContaining('the first 1000'),
      }),
    );
  });

  it.each<[any, object, unknown, unknown]>([
    [Boolean, {}, 'on', true],
    [mapOf(Boolean), {}, { a: 'OFF' }, new Map([['a', false]])],
    [Number, { optional: true }, '', undefined],
    [Date, { nullable: true }, ' ', null],
    [String, { optional: true }, '', ''],
    [[String], {}, 'a', ['a']],
    [[Number], {}, '7', [7]],
    [[Number], {}, '', []],
  ])('reads what a form sends: case %#', (type, options, x, held) => {
    expect((fromJSON(schemaOf(holding(type, options)), { x }, { form: true }) as any).x).toEqual(held);
  });

  it('refuses an empty required number in a form, and the ways of a form elsewhere', () => {
    expect(() => fromJSON(schemaOf(holding(Number)), { x: '' }, { form: true })).toThrow(/empty string/);
    expect(() => fromJSON(schemaOf(holding(Number, { optional: true })), { x: '' })).toThrow(/empty string/);
    expect(() => fromJSON(schemaOf(holding([String])), { x: 'a' })).toThrow(/an array/);
  });

  it('hands no BSON value to class-transformer', () => {
    const bankId = new ObjectId();
    expect(read({ bossId: bankId, main: { bankId } })).toMatchObject({ bossId: bankId, main: { bankId } });
  });

  it('brings a variant back as its class', () => {
    @Variant('guest')
    class Guest extends User {}
    expect(read(toJSON(create(Guest, { name: 'Gus' }).instance))).toBeInstanceOf(Guest);
  });
});
