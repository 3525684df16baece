import { type ClassSchema, classSchemaOf, type FieldSchema, type FieldType, itemTypeOf } from '../../schema/index.js';
import { classCodecOf } from '../codecs.js';
import { SetValues } from '../set-values.js';
import { originOf } from '../stamps.js';
import { type Doc, getOwn, isList, isMap, isPlain, setOwn } from '../values.js';
import { Decorations } from './decorators.js';
import { Serializer, type ToJSONOptions } from './serializer.js';

const schemaOfValue = (value: unknown): ClassSchema | undefined =>
  typeof value === 'object' && value !== null ? classSchemaOf(value) : undefined;

const itemTypeIn = (type: FieldType): FieldType => ('of' in type ? type.of : type);

const UNDECLARED = 'undeclared stored fields';

function hasUndeclaredFields(schema: ClassSchema, instance: unknown): boolean {
  const typeKey = 'typeKey' in schema ? schema.typeKey : undefined;
  return Object.keys(originOf(instance) ?? {}).some((key) => !schema.byStored.has(key) && key !== typeKey);
}

function entriesOf(type: FieldType, value: unknown): [string, unknown][] | undefined {
  if (isMap(value) && (type.kind === 'map' || type.kind === 'object')) return [...value] as [string, unknown][];
  return type.kind === 'object' && isPlain(value) ? Object.entries(value) : undefined;
}

/**
 * A client sends a container back as `toJSON` gave it, so without hidden fields, undeclared fields and the types of
 * free-form values. This class finds the held part that each part of the body stands for, and keeps those things.
 */
export class Resent {
  readonly #options: ToJSONOptions;
  readonly #refuse: (message: string) => void;
  readonly #shown = new Map<FieldSchema, boolean>();

  constructor(options: ToJSONOptions, refuse: (message: string) => void) {
    this.#options = options;
    this.#refuse = refuse;
  }

  /** The value to hold in place of `held`. `given` is the body's value, and `cast` is a new value made from that. */
  merge(type: FieldType, held: unknown, cast: unknown, given: unknown): unknown {
    if (held === undefined || held === null) return cast;
    if (type.kind === 'embedded') return this.#mergeInstance(held, cast, given);
    if (type.kind !== 'array' && type.kind !== 'map' && type.kind !== 'object') return cast;
    const of = itemTypeIn(type);
    if (isList(held) && isList(cast) && isList(given)) {
      const sources = this.#sources(of, held, cast);
      if (itemTypeOf(of).kind === 'embedded') this.#checkUnpaired(held, cast, given, sources);
      return cast.map((item, at) => this.merge(of, held[sources[at] ?? -1], item, given[at]));
    }
    if (isMap(held) && isMap(cast) && isMap(given)) {
      return new Map([...cast].map(([key, item]) => [key, this.merge(of, held.get(key), item, given.get(key))]));
    }
    if (type.kind !== 'object') return cast;
    if (isPlain(held) && isPlain(cast)) {
      const merged: Doc = {};
      for (const [key, item] of Object.entries(cast))
        setOwn(merged, key, this.merge(of, getOwn(held, key), item, item));
      return merged;
    }
    // A date or an id in the body has a type of its own.
    const isJson = typeof cast !== 'object' || cast === null || isPlain(cast);
    return isJson && this.#print(type, held) === this.#print(type, cast) ? held : cast;
  }

  /** The held instance stays, since its undeclared fields go with the object. */
  #mergeInstance(held: unknown, cast: unknown, given: unknown): unknown {
    const schema = schemaOfValue(held);
    if (schema === undefined || schema !== schemaOfValue(cast) || !isPlain(given)) return cast;
    const [instance, fresh] = [held as Doc, cast as Doc];
    for (const codec of classCodecOf(schema).fields) {
      const { field, property } = codec;
      const value = getOwn(given, property);
      if (value === undefined && !this.#isShown(schema, field)) continue;
      const merged = this.merge(field.type, instance[property], fresh[property], value);
      if (merged === instance[property]) continue;
      codec.set(instance, merged);
      if (field.hidden) SetValues.set(instance, property, undefined);
    }
    return instance;
  }

  /** For each element of `cast`, the position of the held element with the same `_id`, or else with the same JSON. */
  #sources(type: FieldType, held: readonly unknown[], cast: readonly unknown[]): (number | undefined)[] {
    if (!['embedded', 'array', 'map', 'object'].includes(type.kind)) return [];
    const sources = new Array<number | undefined>(cast.length);
    const free = new Set(held.keys());
    const pair = (keyOf: (item: unknown, at: number) => string | undefined): void => {
      const positions = new Map<string, number[]>();
      for (const at of [...free].reverse()) {
        const key = keyOf(held[at], at);
        if (key !== undefined && positions.get(key)?.push(at) === undefined) positions.set(key, [at]);
      }
      for (const [at, item] of cast.entries()) {
        const key = sources[at] === undefined && free.size > 0 ? keyOf(item, at) : undefined;
        if (key !== undefined) free.delete((sources[at] = positions.get(key)?.pop()) ?? -1);
      }
    };
    pair((item) => this.#print(type, item));
    pair((item) => this.#idOf(item));
    // Only the types of equal values carry over here, so a wrong pair does no harm.
    if (type.kind === 'object') pair((_, at) => String(at));
    return sources;
  }

  /** Where one element goes and another comes, the client may have edited the element without seeing all of it. */
  #checkUnpaired(
    held: readonly unknown[],
    cast: readonly unknown[],
    given: readonly unknown[],
    sources: readonly (number | undefined)[],
  ): void {
    const paired = new Set(sources);
    const gone = held.filter((_, at) => !paired.has(at));
    const come = [...cast.keys()].filter((at) => sources[at] === undefined);
    for (const [nth, item] of gone.entries()) {
      // Where more elements go than come, any of those that go may be the edited one.
      const at = come[nth] ?? come.at(-1);
      if (at === undefined) return;
      const lost = this.#idOf(item) === undefined ? this.#lostField(item, cast[at], given[at]) : undefined;
      if (lost === undefined) continue;
      this.#refuse(
        `would lose the ${lost} of an element, which JSON does not show; declare an _id for the elements, or remove ` +
          'the old element and add the new one in two requests',
      );
      return;
    }
  }

  /** The path of a value that `held` has, that a client does not see, and that `cast` would not have. */
  #lostField(held: unknown, cast: unknown, given: unknown): string | undefined {
    if (isList(held) && isList(cast) && isList(given)) {
      const last = cast.length - 1;
      const lost = held.map((item, at) => this.#lostField(item, cast[Math.min(at, last)], given[Math.min(at, last)]));
      return lost.find((path) => path !== undefined);
    }
    if (isMap(held) && isMap(cast) && isMap(given)) {
      const lost = [...held].map(([key, item]) => this.#lostField(item, cast.get(key), given.get(key)));
      return lost.find((path) => path !== undefined);
    }
    const schema = schemaOfValue(held);
    if (schema === undefined || schema !== schemaOfValue(cast) || !isPlain(given)) return undefined;
    for (const field of schema.fields) {
      const { property, type } = field;
      const [old, fresh, value] = [(held as Doc)[property], (cast as Doc)[property], getOwn(given, property)];
      if (old === undefined || old === null) continue;
      const isUnseen = value === undefined && !this.#isShown(schema, field);
      if (isUnseen && this.#print(type, old) !== this.#print(type, fresh)) return property;
      const inner = this.#lostField(old, fresh, value);
      if (inner !== undefined) return inner === UNDECLARED ? inner : `${property}.${inner}`;
    }
    return hasUndeclaredFields(schema, held) ? UNDECLARED : undefined;
  }

  #idOf(item: unknown): string | undefined {
    const field = schemaOfValue(item)?.byStored.get('_id');
    const id = field && (item as Doc)[field.property];
    return field === undefined || id === undefined || id === null ? undefined : this.#print(field.type, id);
  }

  /** Text that is equal for two values if a client sees the same of both, whatever the order of their keys. */
  #print(type: FieldType, value: unknown): string {
    if (isList(value) && type.kind !== 'custom')
      return `[${value.map((item) => this.#print(itemTypeIn(type), item)).join()}]`;
    const schema = type.kind === 'embedded' ? schemaOfValue(value) : undefined;
    if (schema !== undefined) {
      const instance = value as Doc;
      const shown = schema.fields.filter((field) => this.#isShown(schema, field));
      return `${schema.name}(${shown.map((field) => field.property + this.#print(field.type, instance[field.property])).join()})`;
    }
    const entries = entriesOf(type, value)?.map(
      ([key, item]) => `${JSON.stringify(key)}:${this.#print(itemTypeIn(type), item)}`,
    );
    if (entries !== undefined) return `{${entries.sort().join()}}`;
    if (value === undefined) return '';
    const isJson = type.kind !== 'custom' && typeof value !== 'object' && typeof value !== 'bigint';
    const json = isJson ? value : new Serializer({}).value(value, type, 0);
    return isPlain(json) || isList(json) ? this.#print({ kind: 'object' }, json) : JSON.stringify(json);
  }

  /** Whether `toJSON` gives the field. */
  #isShown(schema: ClassSchema, field: FieldSchema): boolean {
    let isShown = this.#shown.get(field);
    if (isShown === undefined) {
      const { groups, version } = this.#options;
      isShown = !field.hidden && !new Decorations(schema.target).omits(field.property, groups, version);
      this.#shown.set(field, isShown);
    }
    return isShown;
  }
}
