import { deepStrictEqual } from 'node:assert';
import { BSON, Decimal128 } from 'mongodb';
import { describe, expect, it } from 'vitest';
import { byteLoaderOf } from '../../../src/codec/bytes/byte-loader.js';
import { pack, unpack } from '../../../src/codec/bytes/packed.js';
import { readerSource } from '../../../src/codec/bytes/reader-source.js';
import { classCodecOf } from '../../../src/codec/codecs.js';
import { compile } from '../../../src/codec/generated/compile.js';
import { codecOf, READ_OPTIONS, type Selection } from '../../../src/codec/index.js';
import { Defaults, LoadedSubdocument } from '../../../src/codec/stamps.js';
import { Embedded, Entity, type EntitySchema, Field, schemaOf, variantsOf } from '../../../src/schema/index.js';
import { Dice, property, randomDocument, randomModel } from '../random-models.js';

const generates = compile('true', {}) === true;

/** A loaded value with all that a save can learn from it. */
function revealed(value: any): unknown {
  if (typeof value !== 'object' || value === null || value._bsontype || ArrayBuffer.isView(value)) return value;
  if (value instanceof Date) return ['date', value.getTime()];
  if (value instanceof RegExp) return value;
  const entries = value instanceof Map ? [...value] : Object.entries(value);
  return [
    Object.getPrototypeOf(value),
    revealed(LoadedSubdocument.of(value)),
    entries.map(([key, item]) => [key, revealed(item), Defaults.get(value, key)]),
  ];
}

/** Whether the byte loader took the document. If it did, the ordinary way must take it too, with the same result. */
function agrees(schema: EntitySchema, document: Uint8Array, selection?: Selection) {
  // As in a batch, with a neighbour whose bytes would make a valid ending.
  const bytes = Buffer.concat([Buffer.alloc(3, 1), document, Buffer.alloc(32)]).subarray(3, 3 + document.length);
  const packed = pack(bytes);
  const instance = byteLoaderOf(schema, selection)(packed);
  if (instance === undefined) return false;
  bytes.fill(0xff);
  const stored = BSON.deserialize(Buffer.from(document), READ_OPTIONS);
  deepStrictEqual(revealed(instance), revealed(codecOf(schema).hydrate(stored, selection)));
  deepStrictEqual(revealed(unpack(packed)), revealed(stored));
  return true;
}

function sample(dice: Dice, schema: EntitySchema, noise: number) {
  return Buffer.from(BSON.serialize(randomDocument(dice, dice.pick([schema, ...variantsOf(schema)]), noise)));
}

function randomSelection(dice: Dice, { fields }: EntitySchema): Selection | undefined {
  if (dice.chance(70)) return undefined;
  return new Map(fields.filter(() => dice.chance(50)).map(({ property }) => [property, true]));
}

describe('the byte loader', () => {
  property('takes fields in any order, missing and undeclared ones, variants and projections', 40, (seed) => {
    const dice = new Dice(seed);
    const schema = randomModel(dice);
    for (let n = 0; n < 10; n++) {
      expect(agrees(schema, sample(dice, schema, 0), randomSelection(dice, schema))).toBe(generates);
    }
  });

  property('leaves to the driver every document that gives an error, and agrees on the rest', 40, (seed) => {
    const dice = new Dice(seed);
    const schema = randomModel(dice);
    for (let n = 0; n < 20; n++) agrees(schema, sample(dice, schema, 8), randomSelection(dice, schema));
  });

  property('declines or agrees on truncated and mutated bytes', 30, (seed) => {
    const dice = new Dice(seed);
    const schema = randomModel(dice);
    for (let n = 0; n < 5; n++) {
      const whole = sample(dice, schema, 1);
      for (let m = 0; m < 30; m++) {
        const bytes = Buffer.from(dice.chance(20) ? whole.subarray(0, dice.below(whole.length)) : whole);
        // A frame that fits makes the loader look inside.
        if (bytes.length > 4 && dice.chance(80)) bytes.fill(0, bytes.length - 1).writeInt32LE(bytes.length);
        for (const at of dice.some(3, () => dice.below(bytes.length))) {
          bytes[at] = dice.pick([0, 0xff, 0x80, bytes[at]! + 1, bytes[at]! - 1, dice.below(20), dice.below(256)]);
        }
        agrees(schema, bytes);
      }
    }
  });

  it('generates what its sample shows', async () => {
    @Embedded()
    class Line {
      @Field(String) sku!: string;
    }
    @Entity('orders')
    class Order {
      @Field(Number, { name: 'no' }) number!: number;
      @Field([() => Line]) lines!: Line[];
      @Field(Decimal128) sum!: Decimal128;
    }
    const { source } = readerSource(classCodecOf(schemaOf(Order)).fields);
    const title =
      '// The reader of a class with an id, a Number stored as "no", an array of embedded lines and a Decimal128.';
    await expect(`${title}\n${source}\n`).toMatchFileSnapshot('../../../src/codec/bytes/sample.txt');
  });
});
