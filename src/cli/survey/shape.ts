import type { Document } from 'mongodb';
import { storedTypeOf } from './scan.js';

/** Past this many keys, an object's keys are taken to be data. That bounds the memory which a scan takes. */
const MAX_FIELDS = 500;
const MAX_ROOT_FIELDS = 2_000;
/** An object of this many keys is a map if most documents lack most of them. */
const MANY_KEYS = 20;
const DATA_KEY = /^(?:-?\d[\d.:TZ-]*|[\da-f]{24}|[\da-f]{8}-[\da-f-]{27}|.*[.@].*)$/i;

/** What has been seen at one path of a collection's documents. */
export class Shape {
  /** How many values had each type. */
  readonly types = new Map<string, number>();
  readonly fields = new Map<string, Shape>();
  elements: Shape | undefined;
  /** The values of an object with too many keys for `fields`. */
  #values: Shape | undefined;

  get count(): number {
    return [...this.types.values()].reduce((sum, count) => sum + count, 0);
  }

  /** How many values were objects. */
  get objects(): number {
    return this.types.get('object') ?? 0;
  }

  /** Adds a whole document, whose keys are never data. */
  addDocument(document: Document): void {
    this.#tally('object', 1);
    for (const [key, value] of Object.entries<unknown>(document)) {
      const hasRoom = this.fields.size < MAX_ROOT_FIELDS || this.fields.has(key);
      if (value !== undefined && hasRoom) this.field(key).#add(value);
    }
  }

  /** The shape of a field, which may not have been seen. */
  field(key: string): Shape {
    if (this.#values !== undefined) return this.#values;
    let shape = this.fields.get(key);
    if (shape === undefined) this.fields.set(key, (shape = new Shape()));
    return shape;
  }

  /** The shape of all the values of these objects, if their keys look like data and not like the names of fields. */
  asMap(): Shape | undefined {
    if (this.#values !== undefined || this.fields.size === 0) return this.#values;
    const entries = [...this.fields.values()].reduce((sum, { count }) => sum + count, 0);
    const isSparse = this.fields.size >= MANY_KEYS && entries < (this.fields.size * this.objects) / 5;
    const isMap = [...this.fields.keys()].every((key) => DATA_KEY.test(key)) || (isSparse && this.#hasLikeFields());
    return isMap ? this.#merged() : undefined;
  }

  #hasLikeFields(): boolean {
    const types = [...this.fields.values()].flatMap((field) => [...field.types.keys()]);
    return new Set(types.map((type) => (['int', 'long'].includes(type) ? 'double' : type))).size === 1;
  }

  #add(value: unknown): void {
    const type = storedTypeOf(value);
    this.#tally(type, 1);
    if (type === 'array') for (const element of value as unknown[]) (this.elements ??= new Shape()).#add(element);
    if (type !== 'object') return;
    for (const [key, item] of Object.entries<unknown>(value as Document)) this.field(key).#add(item);
    if (this.fields.size > MAX_FIELDS) this.#collapse();
  }

  #tally(type: string, count: number): void {
    this.types.set(type, (this.types.get(type) ?? 0) + count);
  }

  #collapse(): void {
    this.#values ??= this.#merged();
    this.fields.clear();
  }

  #merged(): Shape {
    const all = new Shape();
    for (const field of this.fields.values()) all.#absorb(field);
    return all;
  }

  #absorb(other: Shape): void {
    for (const [type, count] of other.types) this.#tally(type, count);
    if (other.elements !== undefined) (this.elements ??= new Shape()).#absorb(other.elements);
    if (other.#values !== undefined) {
      this.#collapse();
      this.field('').#absorb(other.#values);
    }
    for (const [key, field] of other.fields) this.field(key).#absorb(field);
    if (this.fields.size > MAX_FIELDS) this.#collapse();
  }
}
