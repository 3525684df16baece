import type { ClassSchema } from '../schema/index.js';
import { FieldCodec } from './field-codec.js';
import { InitialValues } from './initial-values.js';
import { countsOf } from './json/counts.js';
import { type Loader, loaderOf } from './generated/loader.js';
import type { CodecLookup } from './types/type-codec.js';
import { type Assigner, assignerOf, type Comparer, comparerOf, type Storer, storerOf } from './generated/unrolled.js';
import { type Doc, hasKeys } from './values.js';
import { VALUE_SIZE, type Walk } from './validation/walk.js';

/** The fields of an entity or embedded class, taken together. */
export class ClassCodec {
  readonly schema: ClassSchema;
  readonly fields: readonly FieldCodec[];
  readonly load: Loader;
  readonly initial: InitialValues;
  readonly #assign: Assigner | undefined;
  readonly #store: Storer | undefined;
  readonly #same: Comparer | undefined;
  readonly #byProperty: ReadonlyMap<string, FieldCodec>;
  #lastKeys: readonly string[] = [];

  constructor(schema: ClassSchema, codecFor: CodecLookup) {
    this.schema = schema;
    this.initial = new InitialValues(schema.target, () => this.fields);
    this.fields = schema.fields.map((field) => new FieldCodec(field, codecFor, () => this.initial.has(field.property)));
    this.load = loaderOf(this.fields);
    this.#assign = assignerOf(this.fields);
    this.#store = storerOf(this.fields);
    this.#same = comparerOf(this.fields);
    this.#byProperty = new Map(this.fields.map((field) => [field.property, field]));
  }

  create(): Doc {
    const instance = new this.schema.target() as Doc;
    this.initial.note(instance);
    return instance;
  }

  same(instance: Doc, stored: Doc): boolean {
    if (this.#same !== undefined) return this.#same(instance, stored);
    for (const field of this.fields) if (!field.same(instance, stored[field.stored])) return false;
    return true;
  }

  /** Casts the keys of `input` onto a new instance, and refuses those that are not fields, except `skipped` and counts. */
  assign(instance: Doc, input: Doc, walk: Walk, skipped?: string): void {
    const level = walk.open();
    const keys = this.#keysOf(input);
    for (let at = this.#assign?.(instance, input, keys, walk, level) ?? 0; at < keys.length; at++) {
      const key = keys[at] as string;
      const value = input[key];
      const field = this.#byProperty.get(key);
      walk.keys[level] = key;
      walk.size += VALUE_SIZE;
      if (value === undefined) {
        if (walk.source === 'filter' && !(input instanceof this.schema.target)) walk.fail('is undefined');
      } else if (field !== undefined) {
        field.set(instance, field.cast(value, walk));
      } else if (key !== skipped && countsOf(input)?.has(key) !== true) {
        walk.fail(this.#whyNot(key));
      }
    }
    walk.depth = level;
  }

  /** Encodes every field into a new document, or into `given`, which may already hold undeclared ones. */
  store(instance: Doc, given: Doc | undefined, walk: Walk, fields = this.fields): Doc {
    const level = walk.open();
    let document: Doc;
    if (this.#store !== undefined && fields === this.fields) document = this.#store(instance, given, walk, level);
    else {
      document = given ?? {};
      for (const field of fields) {
        walk.keys[level] = field.property;
        put(document, field.stored, field.store(instance, undefined, walk));
      }
    }
    walk.depth = level;
    return document;
  }

  /** Encodes the fields that differ from `before` into a copy of it; gives `before` itself if none does. */
  update(instance: Doc, before: Doc, walk: Walk, partly?: PartialUpdate): Doc {
    let document = before;
    const level = walk.open();
    for (const field of this.fields) {
      const old = before[field.stored];
      if (field.same(instance, old)) continue;
      walk.keys[level] = field.property;
      const stored = partly ? partly(field, old) : field.store(instance, old, walk);
      if (stored === old) continue;
      if (document === before) document = { ...before };
      put(document, field.stored, stored);
    }
    walk.depth = level;
    return document;
  }

  /** The elements of a list mostly have the same keys, and an array of keys for each would be most of the garbage. */
  #keysOf(input: Doc): readonly string[] {
    if (hasKeys(input, this.#lastKeys)) return this.#lastKeys;
    const keys = Object.keys(input);
    if (keys.length <= this.fields.length) this.#lastKeys = keys;
    return keys;
  }

  #whyNot(key: string): string {
    const { name, relations, byStored } = this.schema;
    const relation = relations.get(key);
    if (relation !== undefined) return `is a relation, which is not stored; set the key field ${relation.key} instead`;
    const renamed = byStored.get(key);
    if (renamed !== undefined) return `is a stored name; use the property ${renamed.property}`;
    return `is not a field of ${name}; leave it out, or declare it with @Field`;
  }
}

/** Encodes one changed field in place of `FieldCodec.store`, for an instance loaded with a projection. */
type PartialUpdate = (field: FieldCodec, before: unknown) => unknown;

function put(document: Doc, key: string, value: unknown): void {
  if (value !== undefined) document[key] = value;
  else if (key in document) Reflect.deleteProperty(document, key);
}
