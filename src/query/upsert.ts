import type { Document } from 'mongodb';
import { encodeValue, loadValue, type Validation } from '../codec/index.js';
import type { ClassSchema, EntitySchema, FieldSchema, FieldType } from '../schema/index.js';
import { fieldWithin } from './path.js';
import { possibleSeedsOf, seedsOf } from './seeds.js';
import type { Effect } from './update-operators.js';

/** A stored path that an update touches. */
export interface Write {
  readonly stored: string;
  readonly effect: Effect;
  readonly positional: boolean;
}

interface Place {
  readonly field: FieldSchema;
  readonly type: FieldType;
  readonly stored: string;
  readonly path: string;
  readonly required: boolean;
}

const MISSING = 'is required, and this upsert could insert a document without it: set it in $setOnInsert';
const NOT_AN_ARRAY = 'would be inserted as something other than an array: set it whole, or match it with $elemMatch';

/**
 * The initialisers' values that an upsert must add when it inserts. Reports to `check` whatever would leave the new
 * document unable to load.
 */
export function insertDefaults(
  schema: EntitySchema,
  filter: Document,
  writes: readonly Write[],
  check: Validation,
): Document {
  const seeds = seedsOf(filter);
  const insert = new Insert(seeds, writes, check);
  insert.visitFields(schema, new schema.target(), undefined);
  const possible = possibleSeedsOf(filter);
  if (possible.size > seeds.size)
    new Insert(possible, writes, check).visitFields(schema, new schema.target(), undefined);
  return insert.defaults;
}

/** Reports an id that the filter of an upserting replacement would store, and that breaks the id's rules. */
export function checkSeededId({ id }: EntitySchema, filter: Document, check: Validation): void {
  const seeds = possibleSeedsOf(filter);
  if (seeds.has('_id')) new Insert(seeds, [], check).checkSeed(placeOf(id, undefined), seeds.get('_id'));
}

class Insert {
  readonly defaults: Document = {};
  readonly #seeds: ReadonlyMap<string, unknown>;
  readonly #effects = new Map<string, Effect>();
  readonly #writesInside: ReadonlyMap<string, Write[]>;
  readonly #seedsInside: ReadonlyMap<string, string[]>;
  readonly #check: Validation;

  constructor(seeds: ReadonlyMap<string, unknown>, writes: readonly Write[], check: Validation) {
    this.#seeds = seeds;
    for (const { stored, effect } of writes) if (!this.#effects.has(stored)) this.#effects.set(stored, effect);
    this.#writesInside = byParents(writes, ({ stored }) => stored);
    this.#seedsInside = byParents(seeds.keys(), (seed) => seed);
    this.#check = check;
  }

  visitFields(schema: ClassSchema, initial: object, parent: Place | undefined): void {
    for (const field of schema.fields) {
      const place = placeOf(field, parent);
      const madeByServer = place.stored === '_id' && field.type.kind === 'objectId';
      this.#visit(madeByServer ? { ...place, required: false } : place, (initial as Document)[field.property]);
    }
  }

  #visit(place: Place, initial: unknown): void {
    const { field, type, stored, path } = place;
    const effect = this.#effects.get(stored);
    if (effect === 'assigns' || effect === 'removes') return;
    if (this.#seeds.has(stored)) return this.checkSeed(place, this.#seeds.get(stored));

    const writes = this.#writesInside.get(stored) ?? [];
    const seeds = this.#seedsInside.get(stored) ?? [];
    const creators = writes.filter(({ effect }) => effect === 'assigns' || effect === 'creates');
    const created = seeds.length > 0 || creators.length > 0;

    if (type.kind === 'array' && created) {
      // With a positional path the server refuses to insert, so nothing wrong can be stored.
      if (seeds.length > 0 || creators.some((write) => !write.positional)) this.#check.fail(path, NOT_AN_ARRAY);
    } else if (effect === 'creates') {
      return;
    } else if (effect === undefined && !created && writes.length === 0) {
      if (initial !== undefined) this.defaults[stored] = encodeValue(field, type, initial, path, this.#check);
      else if (place.required) this.#check.fail(path, MISSING);
    } else if (type.kind === 'embedded' && (created || initial != null)) {
      this.visitFields(type.schema, { ...new type.schema.target(), ...(initial as object) }, place);
    } else if (type.kind === 'map' && created) {
      const entries = initial instanceof Map ? (initial as Map<string, unknown>) : new Map<string, unknown>();
      const touched = [...seeds, ...creators.map((write) => write.stored)].map(
        (inner) => inner.slice(stored.length + 1).split('.')[0]!,
      );
      for (const key of new Set([...touched, ...[...entries.keys()].filter((key) => !/^\$|\.|^$/.test(key))])) {
        this.#visit(
          { field, type: type.of, stored: `${stored}.${key}`, path: `${path}.${key}`, required: true },
          entries.get(key),
        );
      }
    } else if (!created && place.required) {
      // A default would conflict with the operator on this path.
      this.#check.fail(
        path,
        'is required, but this upsert only removes from it, so it could insert a document without it',
      );
    }
  }

  // A filter's values are cast but not validated, and they are in their stored form.
  checkSeed(place: Place, value: unknown): void {
    const { field, type, path } = place;
    if (value == null) {
      if (place.required && !(value === null && field.nullable && type === field.type)) this.#check.fail(path, MISSING);
    } else if (type.kind === 'embedded') {
      for (const inner of type.schema.fields) this.checkSeed(placeOf(inner, place), (value as Document)[inner.stored]);
    } else if (type.kind === 'array' && !Array.isArray(value)) {
      this.#check.fail(path, NOT_AN_ARRAY);
    } else if (type.kind === 'array' || type.kind === 'map') {
      for (const [key, item] of value instanceof Map ? value : Object.entries(value)) {
        this.checkSeed({ ...place, type: type.of, path: `${path}.${key as string}`, required: true }, item);
      }
    } else {
      encodeValue(field, type, type.kind === 'custom' ? loadValue(type, value) : value, path, this.#check, true);
    }
    const { minLength, maxLength, validate } = field.rules;
    const isContainer = value != null && type === field.type && ['embedded', 'array', 'map'].includes(type.kind);
    if (isContainer && !this.#check.failed && (minLength ?? maxLength ?? validate) !== undefined) {
      encodeValue(field, type, loadValue(type, value), path, this.#check, true);
    }
  }
}

/** Lists each item under every path that its own path is inside. */
function byParents<Item>(items: Iterable<Item>, pathOf: (item: Item) => string): Map<string, Item[]> {
  const lists = new Map<string, Item[]>();
  for (const item of items) {
    const path = pathOf(item);
    for (let dot = path.indexOf('.'); dot !== -1; dot = path.indexOf('.', dot + 1)) {
      const parent = path.slice(0, dot);
      const list = lists.get(parent) ?? [];
      lists.set(parent, list);
      list.push(item);
    }
  }
  return lists;
}

function placeOf(field: FieldSchema, parent: Place | undefined): Place {
  return {
    field: fieldWithin(parent?.field, field),
    type: field.type,
    stored: parent === undefined ? field.stored : `${parent.stored}.${field.stored}`,
    path: parent === undefined ? field.property : `${parent.path}.${field.property}`,
    required: !field.optional,
  };
}
