import { deepStrictEqual } from 'node:assert';
import { Exclude, Expose, Transform, Type } from 'class-transformer';
import { BSON, ObjectId } from 'mongodb';
import { describe, expect, it } from 'vitest';
import { codecOf, fromJSON, READ_OPTIONS, toJSON } from '../../src/codec/index.js';
import { Decorations } from '../../src/codec/json/decorators.js';
import { type EntitySchema, Field, variantsOf } from '../../src/schema/index.js';
import { Dice, property, randomDocument, randomModel } from './random-models.js';
import { create, holding } from './support.js';

const DECORATORS = [
  () => Exclude(),
  () => Exclude({ toPlainOnly: true }),
  () => Exclude({ toClassOnly: true }),
  () => Expose(),
  () => Expose({ name: 'renamed' }),
  () => Expose({ name: 'ab' }),
  () => Expose({ groups: ['admin'] }),
  () => Expose({ since: 2 }),
  () => Transform(({ value }) => value ?? 'absent'),
  () => Transform(({ obj }) => Object.keys(obj).join(), { toPlainOnly: true }),
  () => Type(() => String),
];

/** The same model twice. `@Expose()` on a class changes no result, but leaves all of the class to class-transformer. */
function twins(seed: number) {
  return [false, true].map((isWhole) => {
    const dice = new Dice(seed);
    const share = dice.pick([0, 0, 15, 40]);
    return randomModel(dice, (target, properties) => {
      if (dice.chance(share)) Object.defineProperty(target.prototype, 'computed', { get: () => [1n] });
      if (dice.chance(share))
        target.prototype.toJSON = function (this: object) {
          return { own: toJSON(this) };
        };
      for (const name of [...properties, 'computed']) {
        while (dice.chance(share)) dice.pick(DECORATORS)()(target.prototype, name);
      }
      if (isWhole) Expose()(target);
    });
  });
}

const STRAYS = [
  () => undefined,
  () => null,
  () => ' 7',
  () => 2 ** 60,
  () => () => 'called',
  () => new Date(5),
  () => new Set([1n]),
  () => /a/g,
  () => [undefined, new ObjectId('0'.repeat(24))],
  () => ({ a: 'plain', b: undefined }),
  () => Object.assign(Object.create(null), { a: undefined }),
  () => JSON.parse('{ "__proto__": { "a": 1 }, "constructor": 2 }'),
  () => new Map<unknown, unknown>([[1, undefined]]),
];

/** Puts values that do not belong there at random places. */
function disturb(dice: Dice, value: any) {
  if (typeof value !== 'object' || value === null || value._bsontype || ArrayBuffer.isView(value)) return;
  if (value instanceof Date || value instanceof RegExp) return;
  for (const key of Object.keys(value)) {
    // class-transformer takes an object with a function named `then` for a promise.
    if (key !== 'then' && dice.chance(8)) value[key] = dice.pick(STRAYS)();
    else disturb(dice, value[key]);
  }
  if (!Array.isArray(value) && dice.chance(5)) Reflect.set(value, dice.pick(['stray', 'computed', 'renamed']), 1);
}

/** A value in which key order counts, and classes do not, since each twin has its own. */
function ordered(value: any): unknown {
  if (typeof value === 'function') return 'a function';
  if (typeof value !== 'object' || value === null || value._bsontype || ArrayBuffer.isView(value)) return value;
  const entries = value instanceof Map ? [...value] : Object.entries(value);
  const kind = [Object.prototype.toString.call(value), Object.getPrototypeOf(value) === Object.prototype];
  return [kind, value instanceof Date && value.getTime(), entries.map(([key, item]) => [key, ordered(item)])];
}

function outcomeOf(work: () => unknown) {
  try {
    return ordered(work());
  } catch (error: any) {
    return error.issues ?? error.message;
  }
}

function randomInstance(dice: Dice, schema: EntitySchema) {
  const bytes = BSON.serialize(randomDocument(dice, dice.pick([schema, ...variantsOf(schema)]), 0));
  return codecOf(schema).hydrate(BSON.deserialize(bytes, READ_OPTIONS));
}

const randomOptions = (dice: Dice) => dice.pick([{}, {}, { groups: ['admin'] }, { version: 1 }]);

function compare(seed: number, outcome: (dice: Dice, schema: EntitySchema) => unknown) {
  const models = twins(seed);
  for (let n = 1; n <= 8; n++) {
    const [prepared, reference] = models.map((schema) => outcome(new Dice(seed + n * 7919), schema));
    deepStrictEqual(prepared, reference);
  }
}

describe('JSON that is prepared for a class', () => {
  property("is written as on class-transformer's path", 60, (seed) => {
    compare(seed, (dice, schema) => {
      const instance = randomInstance(dice, schema);
      if (dice.chance(50)) disturb(dice, instance);
      return outcomeOf(() => toJSON(instance, randomOptions(dice)));
    });
  });

  property("is read as on class-transformer's path, errors included", 60, (seed) => {
    compare(seed, (dice, schema) => {
      const instance = randomInstance(dice, schema);
      return outcomeOf(() => {
        const body = JSON.parse(JSON.stringify(toJSON(instance)));
        if (dice.chance(50)) disturb(dice, body);
        const allow = dice.pick([undefined, ['_id', 'a', 'a.b']]);
        return fromJSON(schema, body, { ...randomOptions(dice), allow, form: dice.chance(20) });
      });
    });
  });

  it("finds class-transformer's decorators, and so leaves it only those", () => {
    const target = holding(String);
    Exclude()(target.prototype, 'x');
    expect(new Decorations(target)).toMatchObject({ isWhole: false, properties: new Set(['x']) });
  });

  it('honours decorators that are applied after its first use', () => {
    const target = holding(String);
    Field(String)(target.prototype, 'y');
    const { instance } = create(target, { x: 'x', y: 'y' });
    expect(Object.keys(toJSON(instance))).toEqual(['_id', 'x', 'y']);
    Exclude()(target.prototype, 'x');
    expect(Object.keys(toJSON(instance))).toEqual(['_id', 'y']);
    Exclude()(target.prototype, 'y');
    expect(Object.keys(toJSON(instance))).toEqual(['_id']);
  });
});
