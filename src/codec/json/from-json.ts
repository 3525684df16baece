import { plainToClassFromExist } from 'class-transformer';
import type { ClassSchema, EntitySchema, FieldType } from '../../schema/index.js';
import { classCodecOf } from '../codecs.js';
import { isRecord } from '../types/embedded-codec.js';
import { isDamagedInJson } from '../types/casts.js';
import { codecOf } from '../entity-codec.js';
import { formField, formValue } from './form.js';
import { areAwkward, OpaqueValues } from './opaque.js';
import { type ToJSONOptions, transformOptions } from './to-json.js';
import { Validation } from '../validation/validation.js';
import { type Doc, isDate, isList, isMap, isPlain, setOwn } from '../values.js';
import { typePropertyOf, variantFor } from '../variants.js';
import { UNCASTABLE, VALUE_SIZE, Walk } from '../validation/walk.js';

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
    // With @Type on the field that holds it, class-transformer has been through this object already.
    const source = json instanceof schema.target ? json : this.#transform(schema, json);
    const input: Doc = {};
    let blank: object | undefined;
    const level = this.#walk.open();
    for (const [key, value] of Object.entries(source)) {
      this.#walk.keys[level] = key;
      if (this.#patch !== undefined && this.#skips(this.#patch, prefix + key, value)) continue;
      const field = schema.byProperty.get(key);
      if (field === undefined) {
        // Relations and getters appear in the output of toJSON, which must be able to come back.
        const isMember =
          schema.relations.has(key) || (key in (blank ??= new schema.target()) && !(key in Object.prototype));
        if (!isMember) setOwn(input, key, value);
      } else if ((field.role === undefined && !field.hidden) || this.#options.allow?.includes(prefix + key)) {
        input[key] = this.#read(field.type, this.#options.form ? formField(field, value) : value, `${prefix}${key}.`);
      }
    }
    this.#walk.depth = level;
    return input;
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
    if (type.kind === 'embedded' && isRecord(value)) return this.readFields(type.schema, value, prefix);
    if (type.kind === 'array' && isList(value)) {
      return this.#each(value.entries(), (item) => this.#read(type.of, item, prefix)).map(([, item]) => item);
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

  #each<Key>(entries: Iterable<[Key, unknown]>, change: (item: unknown) => unknown): [Key, unknown][] {
    const walk = this.#walk;
    const level = walk.open();
    const changed = Array.from(entries, ([key, item]): [Key, unknown] => {
      walk.keys[level] = String(key);
      walk.size += VALUE_SIZE;
      return [key, change(item)];
    });
    walk.depth = level;
    return changed;
  }

  #transform(schema: ClassSchema, json: Doc): Doc {
    const entries = Object.entries(json);
    if (entries.length > schema.fields.length + MAX_EXTRA_KEYS) {
      this.#walk.fail(`has far more keys than ${schema.name} has fields`);
      return {};
    }
    // An object that only names the class gets just the keys that the JSON sets, and runs none of its setters.
    const receiver = Object.create(Object.assign(Object.create(null) as object, { constructor: schema.target })) as Doc;
    const size = this.#walk.size;
    const ordinary = entries.filter(([key]) => !(key in Object.prototype));
    const shielded = Object.fromEntries(this.#each(ordinary, (item) => this.#shield(item)));
    this.#walk.size = size;
    plainToClassFromExist(receiver, shielded, transformOptions(this.#options));
    const result = this.#opaque.unwrap({ ...receiver }) as Doc;
    // class-transformer would drop these without a word; `build` refuses them.
    for (const [key, value] of entries) if (key in Object.prototype) setOwn(result, key, value);
    return result;
  }

  #shield(value: unknown): unknown {
    if (typeof value !== 'object' || value === null) return value;
    if (isDate(value)) return new Date(value.getTime());
    if (isList(value)) return this.#each(value.entries(), (item) => this.#shield(item)).map(([, item]) => item);
    if (!isPlain(value) || areAwkward(Object.keys(value))) return this.#opaque.wrap(value);
    return Object.fromEntries(this.#each(Object.entries(value), (item) => this.#shield(item)));
  }
}

/** Checks the values that the JSON gave. The program may yet supply the rest, so `save` checks what is required. */
function checkGiven(schema: EntitySchema, instance: Doc, input: Doc, check: Validation): void {
  const walk = new Walk(check);
  walk.requires = false;
  walk.run(() => {
    const level = walk.open();
    for (const field of classCodecOf(schema).fields) {
      walk.keys[level] = field.property;
      if (input[field.property] !== undefined) field.store(instance, undefined, walk);
    }
  });
}

/** A new, unsaved instance from untrusted JSON. Throws a `ValidationError` with every failing path. */
export function fromJSON(schema: EntitySchema, json: unknown, options: FromJSONOptions = {}): object {
  const check = new Validation(schema.name);
  const walk = new Walk(check);
  if (!isRecord(json)) {
    walk.expected(`an object with the fields of ${schema.name}`, json);
    check.finishNow();
  }
  const body = { ...(json as Doc) };
  const typeProperty = typePropertyOf(schema);
  const barred = schema.byProperty.get(typeProperty)?.hidden === true && !options.allow?.includes(typeProperty);
  const variant = barred ? schema : variantFor(schema, body, check);
  const read = walk.run(() => new Reader(options, walk).readFields(variant, body, ''));
  const input = read === UNCASTABLE ? {} : read;
  const instance = codecOf(variant).build(input, check, 'json');
  checkGiven(variant, instance as Doc, input, check);
  check.finishNow();
  return instance;
}
