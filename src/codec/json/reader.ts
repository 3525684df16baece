import type { ClassSchema, FieldType } from '../../schema/index.js';
import { isDamagedInJson } from '../types/casts.js';
import { isRecord } from '../types/embedded-codec.js';
import { memberFor } from '../types/family-codec.js';
import { VALUE_SIZE, type Walk } from '../validation/walk.js';
import { type Doc, isDate, isList, isMap, isPlain, setOwn } from '../values.js';
import { type ClassReading, readingOf } from './class-reading.js';
import { formField, formValue } from './form.js';
import { areAwkward, OpaqueValues } from './opaque.js';
import { type ToJSONOptions, transformOptions } from './serializer.js';
import { transformerOf } from './transformer.js';

/** The options of `fromJSON`. */
export interface FromJSONOptions extends ToJSONOptions {
  /**
   * The protected fields that the JSON may set all the same: the id, the version, timestamps and hidden fields. Each is
   * a property path without array positions or map keys, such as `_id` or `cards.number`.
   */
  readonly allow?: readonly string[];
  /**
   * The body comes from an HTML form or a query string. `"on"` is then true, one value is a list of one, and `""` is no
   * value for an optional or nullable field that does not hold text.
   */
  readonly form?: boolean;
}

/** Far more keys than fields can only be refused, and class-transformer would be slow to say so. */
const MAX_EXTRA_KEYS = 1000;

/** The JSON changes an instance that exists. */
interface Patch {
  readonly only: readonly string[] | undefined;
}

function isInherited(key: string): boolean {
  return key in Object.prototype;
}

/** Turns JSON into the input of `build`: applies class-transformer's decorators, and drops what is protected. */
export class Reader {
  readonly #patch: Patch | undefined;
  readonly #options: FromJSONOptions;
  readonly #walk: Walk;
  readonly #opaque = new OpaqueValues();

  constructor(options: FromJSONOptions, walk: Walk, patch?: Patch) {
    this.#patch = patch;
    this.#options = options;
    this.#walk = walk;
  }

  readFields(schema: ClassSchema, json: Doc, prefix: string): Doc {
    const reading = readingOf(schema);
    if (this.#isReady(reading, json)) return json;
    // With @Type on the field that holds it, class-transformer has been through this object already.
    const source = json instanceof schema.target ? json : this.#transform(schema, reading, json);
    const input: Doc = {};
    let blank: object | undefined;
    const level = this.#walk.open();
    for (const key of Object.keys(source)) {
      const value = source[key];
      this.#walk.keys[level] = key;
      if (this.#patch !== undefined && this.#skips(this.#patch, prefix + key, value)) continue;
      const field = schema.byProperty.get(key);
      if (field === undefined) {
        // Relations, their counts and getters appear in the output of toJSON, which must be able to come back.
        const isMember =
          schema.relations.has(key) ||
          schema.relations.has(key.replace(/Count$/, '')) ||
          (key in (blank ??= new schema.target()) && !isInherited(key));
        if (!isMember) setOwn(input, key, value);
      } else if ((field.role === undefined && !field.hidden) || this.#options.allow?.includes(prefix + key)) {
        input[key] = this.#read(field.type, this.#options.form ? formField(field, value) : value, `${prefix}${key}.`);
      }
    }
    this.#walk.depth = level;
    return input;
  }

  #isReady(reading: ClassReading | undefined, json: unknown): boolean {
    return this.#patch === undefined && !this.#options.form && reading?.isReady(json) === true;
  }

  #skips({ only }: Patch, path: string, value: unknown): boolean {
    if (value === undefined) return true;
    if (only === undefined || only.some((name) => name === path || path.startsWith(`${name}.`))) return false;
    if (!only.some((name) => name.startsWith(`${path}.`))) return true;
    // Anything else would replace the fields that are not listed too.
    if (!isRecord(value)) this.#walk.expected('an object', value);
    return !isRecord(value);
  }

  #read(type: FieldType, given: unknown, prefix: string): unknown {
    const value = this.#options.form ? formValue(type, given) : given;
    if (type.kind === 'object') this.#checkNumbers(value);
    if (type.kind === 'embedded' && isRecord(value))
      return this.readFields(memberFor(type.schema, value) ?? type.schema, value, prefix);
    if (type.kind === 'array' && isList(value)) {
      // An element of a class with variants must find its own class first.
      const isOneClass = type.of.kind === 'embedded' && type.of.schema.members === undefined;
      const reading = isOneClass ? readingOf(type.of.schema) : undefined;
      return this.#items(value, (item) => (this.#isReady(reading, item) ? item : this.#read(type.of, item, prefix)));
    }
    if (type.kind !== 'map' || !(isMap(value) || isPlain(value))) return value;
    return new Map(
      this.#each(isMap(value) ? value : Object.entries(value), (item) => this.#read(type.of, item, prefix)),
    );
  }

  /** A free-form value has no cast that could refuse a number. */
  #checkNumbers(value: unknown): void {
    if (typeof value === 'number' && isDamagedInJson(value)) {
      this.#walk.fail(
        'is too large to have come through JSON unchanged; give a number within ±9007199254740991, or text',
      );
    } else if (isList(value) || isPlain(value)) {
      this.#each(Object.entries(value), (item) => {
        this.#checkNumbers(item);
      });
    }
  }

  #items(items: readonly unknown[], change: (item: unknown) => unknown): unknown[] {
    const walk = this.#walk;
    const level = walk.open();
    const changed = new Array<unknown>(items.length);
    for (let index = 0; index < changed.length; index++) {
      walk.keys[level] = index;
      walk.size += VALUE_SIZE;
      changed[index] = change(items[index]);
    }
    walk.depth = level;
    return changed;
  }

  #each<Key>(entries: Iterable<[Key, unknown]>, change: (item: unknown, key: Key) => unknown): [Key, unknown][] {
    const walk = this.#walk;
    const level = walk.open();
    const changed = Array.from(entries, ([key, item]): [Key, unknown] => {
      walk.keys[level] = String(key);
      walk.size += VALUE_SIZE;
      return [key, change(item, key)];
    });
    walk.depth = level;
    return changed;
  }

  #transform(schema: ClassSchema, reading: ClassReading, json: Doc): Doc {
    const keys = Object.keys(json);
    if (keys.length > schema.fields.length + MAX_EXTRA_KEYS) {
      this.#walk.fail(`has far more keys than ${schema.name} has fields`);
      return {};
    }
    const size = this.#walk.size;
    const ordinary = keys.some(isInherited) ? keys.filter((key) => !isInherited(key)) : keys;
    const result = reading.isUndecorated
      ? this.#copyKeys(json, ordinary, reading)
      : this.#applyDecorators(
          schema,
          reading,
          ordinary.map((key) => [key, json[key]]),
        );
    this.#walk.size = size;
    // class-transformer would drop these without a word; `build` refuses them.
    if (ordinary !== keys) for (const key of keys.filter(isInherited)) setOwn(result, key, json[key]);
    return result;
  }

  #applyDecorators(schema: ClassSchema, reading: ClassReading, entries: [string, unknown][]): Doc {
    // An object that only names the class gets just the keys that the JSON sets, and runs none of its setters.
    const receiver = Object.create(Object.assign(Object.create(null) as object, { constructor: schema.target })) as Doc;
    const shielded = this.#each(entries, (item, key) =>
      reading.handsOn(key, item) ? this.#opaque.wrap(item) : this.#shield(item),
    );
    const { plainToClassFromExist } = transformerOf(schema.target);
    plainToClassFromExist(receiver, Object.fromEntries(shielded), transformOptions(this.#options));
    return this.#opaque.unwrap({ ...receiver }) as Doc;
  }

  /** What class-transformer makes of a shielded value that no decorator touches. */
  #copy(value: unknown): unknown {
    if (typeof value !== 'object' || value === null) return value;
    if (isDate(value)) return new Date(value.getTime());
    if (isList(value)) return this.#items(value, (item) => this.#copy(item));
    if (!isPlain(value)) return value;
    const keys = Object.keys(value);
    return areAwkward(keys) ? value : this.#copyKeys(value, keys);
  }

  #copyKeys(source: Doc, keys: readonly string[], reading?: ClassReading): Doc {
    const walk = this.#walk;
    const level = walk.open();
    const result: Doc = {};
    for (const key of keys) {
      walk.keys[level] = key;
      walk.size += VALUE_SIZE;
      const item = source[key];
      if (item !== undefined) result[key] = reading?.handsOn(key, item) === true ? item : this.#copy(item);
    }
    walk.depth = level;
    return result;
  }

  #shield(value: unknown): unknown {
    if (typeof value !== 'object' || value === null) return value;
    if (isDate(value)) return new Date(value.getTime());
    if (isList(value)) return this.#items(value, (item) => this.#shield(item));
    if (!isPlain(value) || areAwkward(Object.keys(value))) return this.#opaque.wrap(value);
    return Object.fromEntries(this.#each(Object.entries(value), (item) => this.#shield(item)));
  }
}
