// @ts-expect-error -- There are no types at this path.
import { defaultMetadataStorage } from 'class-transformer/cjs/storage.js';
import fc from 'fast-check';
import { Binary, BSONRegExp, Code, Decimal128, Double, Long, MinKey, ObjectId, Timestamp, UUID } from 'mongodb';
import { it } from 'vitest';
import { classesWithForeignKeys } from '../../src/schema/declared-entities.js';
import { Embedded, Entity, Field, type FieldType, mapOf, schemaOf, Variant } from '../../src/schema/index.js';

/** `FUZZ_SECONDS=60` runs each property for a minute, from a new seed. */
const seconds = Number(process.env.FUZZ_SECONDS ?? 0);

/** A test that holds for every seed. */
export function property(name: string, runs: number, check: (seed: number) => void) {
  const limits = seconds ? { numRuns: 1e9, interruptAfterTimeLimit: seconds * 1000 } : { numRuns: runs, seed: 1 };
  const seeds = fc.noShrink(fc.noBias(fc.integer()));
  const run = seconds ? (seed: number) => forgettingClasses(() => check(seed)) : check;
  it(name, { timeout: 30_000 + seconds * 1000 }, () => fc.assert(fc.property(seeds, run), limits));
}

/** Minutes of random models would fill the heap: class-transformer keeps every class, and Tacit does until it needs one. */
function forgettingClasses(work: () => void) {
  const tables = Object.values(defaultMetadataStorage as Record<string, Map<unknown, unknown>>);
  const sizes = tables.map(({ size }) => size);
  work();
  tables.forEach((table, at) => [...table.keys()].slice(sizes[at]).forEach((key) => table.delete(key)));
  classesWithForeignKeys();
}

export class Dice {
  #state: number;

  constructor(seed: number) {
    this.#state = seed;
  }

  below(bound: number) {
    this.#state = (Math.imul(this.#state, 1_664_525) + 1_013_904_223) | 0;
    return Math.floor(((this.#state >>> 0) / 2 ** 32) * bound);
  }

  chance(percent: number) {
    return this.below(100) < percent;
  }

  pick<T>(items: readonly T[]) {
    return items[this.below(items.length)]!;
  }

  some<T>(most: number, make: () => T) {
    return Array.from({ length: this.below(most + 1) }, make);
  }

  shuffled<T>(items: readonly T[]) {
    const rest = [...items];
    return items.map(() => rest.splice(this.below(rest.length), 1)[0]!);
  }
}

const NAMES = ['a', 'ab', 'abc', 'b', 'é', '名前', '7', 'then', 'length', 'x"y\\', 'a_rather_long_field_name'];
const ODD_KEYS = ['z', 'a', '', '0', '3', 'a.b', '$ref', '$id', '__proto__', 'constructor', 'toString', 'toJSON'];
const TEXTS = [
  '',
  'a',
  'twelve chars',
  'thirteen char',
  'Zürich',
  '😀',
  'a\0b',
  '\ufeffmark',
  'long ü '.repeat(9),
  '42',
];
const cents = {
  storedAs: Number,
  toStored: (held: any) => held.cents,
  fromStored: (stored: number) => ({ cents: stored }),
};
const SCALARS = [
  String,
  String,
  Number,
  Number,
  Boolean,
  Date,
  ObjectId,
  BigInt,
  Decimal128,
  UUID,
  Buffer,
  Object,
  cents,
];

/** Applies further decorators to a class that has the given properties. */
type Decorate = (target: any, properties: string[]) => void;

function randomType(dice: Dice, depth: number, decorate?: Decorate): any {
  const kind = depth > 2 ? 9 : dice.below(10);
  if (kind < 2) return [randomType(dice, depth + 1, decorate)];
  if (kind === 2) return mapOf(randomType(dice, depth + 1, decorate));
  if (kind > 4) return dice.pick(SCALARS);
  const target = randomClass(dice, Object, NAMES, depth + 1, decorate);
  Embedded()(target);
  return () => target;
}

function randomClass(dice: Dice, base: any, names: string[], depth: number, decorate?: Decorate) {
  const defaults: Record<string, unknown> = {};
  const target = class extends (base === Object ? class {} : base) {
    constructor() {
      super();
      Object.assign(this, defaults);
    }
  };
  const properties = dice.shuffled(names).slice(0, 1 + dice.below(5));
  for (const property of properties) {
    const embedsItself = depth > 0 && property === properties[0] && dice.chance(15);
    const type = embedsItself ? () => target : randomType(dice, depth, decorate);
    const name = dice.chance(20) ? `${property}_` : undefined;
    const optional = embedsItself || dice.chance(50);
    const trim = type === String && dice.chance(20) ? true : undefined;
    Field(type, { name, optional, trim, nullable: dice.chance(30), hidden: dice.chance(10) })(
      target.prototype,
      property,
    );
    if (type === String && dice.chance(40)) defaults[property] = 'default';
  }
  decorate?.(target, properties);
  return target;
}

/** The schema of an entity with fields of all kinds, and maybe a variant. */
export function randomModel(dice: Dice, decorate?: Decorate) {
  const target = randomClass(dice, Object, NAMES, 0, decorate);
  Entity('random')(target);
  if (dice.chance(30)) Variant('special')(randomClass(dice, target, ['v', 'w'], 0, decorate));
  return schemaOf(target);
}

const randomBytes = (dice: Dice, length: number) => Buffer.from(Array.from({ length }, () => dice.below(256)));

const STORED: Record<string, (dice: Dice) => unknown> = {
  string: (dice) => dice.pick(TEXTS),
  number: (dice) => dice.pick([0, -1, 2 ** 31, -0, 0.1, Infinity, new Double(3), Long.fromInt(5), dice.below(1e9)]),
  boolean: (dice) => dice.chance(50),
  date: (dice) => new Date(dice.pick([0, -1, 8.64e15, -8.64e15, dice.below(2e12)])),
  objectId: (dice) => new ObjectId(randomBytes(dice, 12)),
  bigint: (dice) => dice.pick([7, -(2n ** 63n), 2n ** 60n]),
  decimal: (dice) => dice.pick([3, new Decimal128('1.10')]),
  uuid: (dice) => new Binary(randomBytes(dice, 16), 4),
  buffer: (dice) => new Binary(randomBytes(dice, dice.below(5)), dice.pick([0, 2, 128])),
};
const RARE = [NaN, '\ufffd', new BSONRegExp('a', 'i'), new Code('f'), new MinKey(), Long.MAX_VALUE];

/** Any BSON value. With `noise`, also those that are seldom stored. */
function anyStored(dice: Dice, noise: number, depth = 0): unknown {
  const inner = () => anyStored(dice, noise, depth + 1);
  if (dice.chance(noise * 4)) return dice.pick(RARE);
  if (dice.chance(10)) return dice.pick([null, new Timestamp({ t: 1, i: 2 })]);
  if (depth > 2 || dice.chance(60)) return dice.pick(Object.values(STORED))(dice);
  return dice.chance(50) ? dice.some(3, inner) : new Map(dice.some(3, () => [dice.pick(ODD_KEYS), inner()]));
}

function randomStored(dice: Dice, type: FieldType, noise: number): unknown {
  if (dice.chance(noise)) return anyStored(dice, noise);
  switch (type.kind) {
    case 'array':
      return dice.some(3, () => randomStored(dice, type.of, noise));
    case 'map':
      return new Map(dice.some(3, () => [dice.pick(ODD_KEYS), randomStored(dice, type.of, noise)]));
    case 'embedded':
      return randomDocument(dice, type.schema, noise);
    case 'custom':
      return dice.below(100);
    case 'object':
      return anyStored(dice, noise);
    default:
      return STORED[type.kind]!(dice);
  }
}

/**
 * A stored document, as a Map so that its keys keep any order. Fields may be missing, null or undeclared. `noise` is
 * the percentage of values that need not fit.
 */
export function randomDocument(dice: Dice, { fields, variant, typeKey }: any, noise: number): Map<string, unknown> {
  const entries: [string, unknown][] = [];
  for (const { stored, type, nullable, optional } of fields) {
    if (dice.chance(type.kind === 'embedded' && optional ? 60 : 10)) continue;
    entries.push([stored, nullable && dice.chance(20) ? null : randomStored(dice, type, noise)]);
  }
  if (variant !== undefined) entries.push([typeKey, dice.chance(noise) ? anyStored(dice, noise) : variant]);
  if (dice.chance(30)) entries.push([dice.pick(noise ? ODD_KEYS : ['z', 'abcd', '__proto__']), anyStored(dice, noise)]);
  return new Map(dice.chance(40) ? dice.shuffled(entries) : entries);
}
