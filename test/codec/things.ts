import fc from 'fast-check';
import { Decimal128, ObjectId, UUID } from 'mongodb';
import { expect } from 'vitest';
import { sameStored } from '../../src/codec/index.js';
import { Embedded, Entity, Field, mapOf } from '../../src/schema/index.js';

@Embedded()
export class Part {
  @Field(Number, { name: 's' }) size = 0;
  @Field(String, { optional: true }) label?: string;
  @Field([() => Part]) parts: Part[] = [];
}

@Entity('things')
export class Thing {
  @Field(String) text = '';
  @Field(Number, { nullable: true, optional: true }) number?: number | null;
  @Field(Boolean) flag = false;
  @Field(Date) date = new Date(0);
  @Field(BigInt) big = 0n;
  @Field(ObjectId, { optional: true }) id?: ObjectId;
  @Field(Decimal128, { optional: true }) decimal?: Decimal128;
  @Field(UUID, { optional: true }) uuid?: UUID;
  @Field(Buffer) bytes = Buffer.alloc(1);
  @Field(Object) free: any = {};
  @Field([[Number]]) grid: number[][] = [];
  @Field(mapOf(String)) words = new Map<string, string>();
  @Field(mapOf(() => Part)) named = new Map<string, Part>();
  @Field(() => Part) main = new Part();
  @Field([() => Part]) parts: Part[] = [];
}

const key = fc.constantFrom('a', 'b', '0', '', 'a.b', '$a', '$set', '__proto__', 'constructor', 'é');
const text = fc.oneof(fc.string({ unit: 'binary', maxLength: 5 }), fc.constantFrom('$text', '$$ROOT'));
const number = fc.oneof(fc.integer(), fc.double({ noNaN: true }));
const date = fc.date({ noInvalidDate: true });
const bytes = (length: number) =>
  fc.uint8Array({ minLength: length, maxLength: length }).map((array) => Buffer.from(array));
const objectId = bytes(12).map((buffer) => new ObjectId(buffer));
const entries = <T>(value: fc.Arbitrary<T>) => fc.array(fc.tuple(key, value), { maxLength: 3 });
const { free } = fc.letrec<{ free: unknown }>((tie) => ({
  free: fc.oneof(
    { maxDepth: 3 },
    fc.oneof(text, number, date, objectId, bytes(2), fc.constantFrom(null, true, 2n ** 60n, /a\/b/is)),
    fc.array(tie('free'), { maxLength: 3 }),
    entries(tie('free')).map(Object.fromEntries),
  ),
}));
const part = fc.record(
  { size: fc.nat(2), label: text, parts: fc.array(fc.record({ size: fc.nat(2) }), { maxLength: 2 }) },
  { requiredKeys: [] },
);

export const thing = fc.record({
  text,
  number: fc.option(number),
  flag: fc.boolean(),
  date,
  big: fc.bigInt(-(2n ** 63n), 2n ** 63n - 1n),
  id: objectId,
  decimal: fc
    .tuple(fc.bigInt(-(10n ** 33n), 10n ** 33n), fc.integer({ min: -99, max: 99 }))
    .map(([digits, exponent]) => new Decimal128(`${digits}E${exponent}`)),
  uuid: fc.uuid().map((hex) => new UUID(hex)),
  bytes: bytes(3),
  free: entries(free).map(Object.fromEntries),
  grid: fc.array(fc.array(number, { maxLength: 2 }), { maxLength: 2 }),
  words: entries(text).map((pairs) => new Map(pairs)),
  named: entries(part).map((pairs) => new Map(pairs)),
  main: part,
  parts: fc.array(part, { maxLength: 4 }),
});

const define = (holder: object, name: string, value: unknown) =>
  Object.defineProperty(holder, name, { value, enumerable: true, writable: true, configurable: true });
const pick = (list: Part[], at: number) => list[at % list.length] ?? new Part();
const fresh = (size: number) => Object.assign(new Part(), { size });

export const edit = fc.oneof<fc.Arbitrary<(thing: Thing) => unknown>[]>(
  fc.option(number).map((value) => (it) => (it.number = value)),
  fc.constant((it) => delete it.number),
  date.map((value) => (it) => it.date.setTime(value.getTime())),
  fc.nat(255).map((value) => (it) => (it.bytes[0] = value)),
  fc.tuple(key, free).map(
    ([name, value]) =>
      (it) =>
        define(it.free, name, value),
  ),
  key.map((name) => (it) => delete it.free[name]),
  number.map((value) => (it) => it.grid[0]?.push(value)),
  fc.tuple(key, text).map(
    ([name, value]) =>
      (it) =>
        it.words.set(name, value),
  ),
  key.map((name) => (it) => it.words.delete(name)),
  key.map((name) => (it) => it.named.delete(name)),
  fc.tuple(key, fc.nat(2)).map(
    ([name, size]) =>
      (it) =>
        it.named.set(name, Object.assign(it.named.get(name) ?? new Part(), { size })),
  ),
  fc.option(text, { nil: undefined }).map((label) => (it) => (it.main.label = label)),
  fc.nat(2).map((size) => (it) => it.main.parts.unshift(fresh(size))),
  fc.nat(2).map((size) => (it) => it.parts.unshift(fresh(size))),
  fc.tuple(fc.nat(), fc.nat(2)).map(
    ([at, size]) =>
      (it) =>
        (pick(it.parts, at).size = size),
  ),
  fc.nat().map((at) => (it) => pick(it.parts, at).parts.reverse()),
  fc.nat(3).map((at) => (it) => it.parts.splice(at, 1)),
  fc.constant((it) => it.parts.reverse()),
);

/** Maps are stored as documents, whose key order means nothing, and -0 equals 0. */
export function expectSame(actual: object, expected: object) {
  const plain = (value: any): unknown => {
    if (value instanceof Map) return Object.fromEntries([...value].map(([name, item]) => [name, plain(item)]));
    if (Array.isArray(value)) return value.map(plain);
    if (value instanceof Thing || value instanceof Part) return plain(new Map(Object.entries(value)));
    return value;
  };
  if (!sameStored(plain(actual), plain(expected)))
    expect.fail(`${fc.stringify(actual)} is not ${fc.stringify(expected)}`);
}
