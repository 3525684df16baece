import { BSON, type Document } from 'mongodb';
import { Embedded, Entity, Field, mapOf, Model, Version } from 'tacit-odm';
import { failure, useDatabase } from '../../support/harness.js';

@Embedded()
export class Line {
  @Field(String) sku!: string;
  @Field(Number, { min: 1 }) qty = 1;
  @Field(Number, { optional: true }) price?: number;
  @Field([String]) notes: string[] = [];
}

@Embedded()
export class Prefs {
  @Field(String) theme = 'light';
  @Field(String) lang = 'en';
  @Field([String]) muted: string[] = [];
}

const numberOrNothing = {
  toStored: (value: number | undefined) => value!.valueOf(),
  fromStored: (stored: unknown) => (typeof stored === 'number' ? stored : undefined),
};
const setOfText = { toStored: (set: Set<string>) => [...set], fromStored: (list: string[]) => new Set(list) };

@Entity('carts')
export class Cart extends Model {
  @Field(String, { optional: true }) name?: string;
  @Field([String], { match: /^[a-z0-9]+$/ }) tags: string[] = [];
  @Field([String], { maxLength: 2 }) pair: string[] = [];
  @Field([Number], { validate: (list) => list.reduce((sum, share) => sum + share, 0) <= 100 }) shares: number[] = [];
  @Field([[Number]]) grid: number[][] = [];
  @Field([() => Line]) lines: Line[] = [];
  @Field([() => Line]) saved: Line[] = [];
  @Field(mapOf(Number)) votes = new Map<string, number>();
  @Field(mapOf(Number), { maxLength: 2 }) seats = new Map<string, number>();
  @Field(mapOf([String])) days = new Map<string, string[]>();
  @Field(mapOf(() => Line)) named = new Map<string, Line>();
  @Field(() => Prefs) prefs = new Prefs();
  @Field(() => Prefs, { optional: true }) extra?: Prefs;
  @Field(Object, { optional: true }) free?: any;
  @Field([Object], { optional: true }) log?: any[];
  @Field(() => Prefs, { optional: true, validate: () => true }) checked?: Prefs;
  @Field(numberOrNothing, { optional: true }) depth?: number;
  @Field(setOfText, { optional: true }) flags?: Set<string>;
}

@Entity('carts')
export class VersionedCart extends Cart {
  @Version() version!: number;
}

export const line = (sku: string) => Object.assign(new Line(), { sku });

export function useShop() {
  const db = useDatabase({ models: [Cart], writeConcern: { w: 1 } });
  const carts = db.raw.collection<any>('carts', { writeConcern: { w: 1 } });
  const load = () => Cart.query().firstOrFail();
  return {
    ...db,
    carts,
    load,
    /** Stores `document`, and loads two copies of it. */
    async twice(document: Document) {
      await carts.insertOne({ ...document });
      const copies = [await load(), await load()] as const;
      db.sent();
      return copies;
    },
    document: () => carts.findOne({}, { projection: { _id: 0 } }),
    /** The bytes of the value at a path of the stored document, with its BSON type. */
    async bytesAt(...path: (string | number)[]) {
      const bytes = (await carts.findOne({}, { raw: true })) as Uint8Array;
      let [type, start, length] = [3, 0, 0];
      for (const key of path) {
        const elements = [...BSON.onDemand.parseToElements(bytes, start)];
        const named = elements.find(
          ([, at, size]) => Buffer.from(bytes.subarray(at, at + size)).toString() === `${key}`,
        );
        [type, , , start, length] = named!;
      }
      return `${type}:${Buffer.from(bytes.subarray(start, start + length)).toString('hex')}`;
    },
    codeOf: async (work: Promise<unknown>) => (await failure(work)).code,
  };
}
