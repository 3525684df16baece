import { types } from 'node:util';
import type { ClassTransformOptions } from 'class-transformer';
import { BSON, type Decimal128, type Double, type ObjectId } from 'mongodb';
import { TacitError } from '../../errors/index.js';
import {
  type ClassSchema,
  classSchemaOf,
  defaultToJSON,
  type EntitySchema,
  type FieldType,
} from '../../schema/index.js';
import { toUuid } from '../types/casts.js';
import { countsOf } from './counts.js';
import { areAwkward, OpaqueValues } from './opaque.js';
import { OWN_TRANSFORMER, type Transformer, transformerOf } from './transformer.js';
import { bsonTypeOf, bytesOf, type Doc, isDate, isList, isMap, isPlain } from '../values.js';
import { MAX_DEPTH, TOO_DEEP } from '../validation/walk.js';

/** The options of `toJSON`, which choose among the model's class-transformer decorators. */
export interface ToJSONOptions {
  /** The groups of `@Expose` and `@Transform` to apply. */
  readonly groups?: readonly string[];
  /** The version to hold against their `since` and `until`. */
  readonly version?: number;
}

interface Serializable {
  toJSON(options: ToJSONOptions): unknown;
}

export function transformOptions({ groups, version }: ToJSONOptions): ClassTransformOptions {
  return { groups: groups && [...groups], version, exposeUnsetFields: false };
}

function bsonToJson(value: object): unknown {
  const bytes = bytesOf(value);
  if (bytes !== undefined) return toUuid(value)?.toHexString() ?? Buffer.from(bytes).toString('base64');
  switch (bsonTypeOf(value)) {
    case 'ObjectId':
      return (value as ObjectId).toHexString();
    case 'Decimal128':
    case 'Long':
      return (value as Decimal128).toString();
    case 'Int32':
    case 'Double':
      return (value as Double).value;
    default:
      return BSON.EJSON.serialize(value);
  }
}

/** Whether the class has a `toJSON` of the user's. That of `Model` is the first in its chain, on an undecorated class. */
export function hasOwnSerializer(value: object, schema: ClassSchema | undefined): value is Serializable {
  const { toJSON } = value as Partial<Serializable>;
  if (typeof toJSON !== 'function' || toJSON === defaultToJSON) return false;
  let owner = value;
  while (!Object.hasOwn(owner, 'toJSON')) owner = Object.getPrototypeOf(owner) as object;
  const overrides = 'toJSON' in Object(Object.getPrototypeOf(owner));
  return schema === undefined || overrides || classSchemaOf(Object.create(owner) as object) !== undefined;
}

export function typeKeyOf(schema: ClassSchema | undefined): Doc {
  const { variant, typeKey, byStored } = (schema ?? {}) as Partial<EntitySchema>;
  return variant === undefined || typeKey === undefined || byStored?.has(typeKey) ? {} : { [typeKey]: variant };
}

// How deep the users' `toJSON` that is now running sits, so that a cycle through one still meets the limit.
let outerDepth = 0;

export function startingDepth(): number {
  return outerDepth;
}

/** Gives class-transformer a view of an instance in which hidden fields are absent and every value is JSON. */
export class Serializer {
  readonly #options: ToJSONOptions;
  readonly #opaque = new OpaqueValues();
  #transformer: Transformer = OWN_TRANSFORMER;

  constructor(options: ToJSONOptions) {
    this.#options = options;
  }

  /** The JSON of an instance, or of just the properties in `only`. */
  instance(instance: object, depth: number, only?: ReadonlySet<string>): Doc {
    return this.#ofClass(instance, classSchemaOf(instance), depth, only);
  }

  #ofClass(instance: object, schema: ClassSchema | undefined, depth: number, only?: ReadonlySet<string>): Doc {
    this.#transformer = transformerOf(schema?.target);
    return this.#transform(this.#standIn(instance, schema, depth, only)) as Doc;
  }

  value(value: unknown, type: FieldType | undefined, depth: number): unknown {
    return this.#transform(this.#view(value, type, depth));
  }

  #transform(view: unknown): unknown {
    return this.#opaque.unwrap(this.#transformer.instanceToPlain(view, transformOptions(this.#options)));
  }

  #view(value: unknown, type: FieldType | undefined, depth: number): unknown {
    if (value === undefined || value === null) return value;
    if (type?.kind === 'custom') return this.#view(type.converter.toStored(value), type.storedAs, depth);
    if (typeof value === 'bigint') return value.toString();
    if (typeof value !== 'object') return typeof value === 'function' || typeof value === 'symbol' ? undefined : value;
    if (isDate(value)) return new Date(value.getTime());
    if (depth > MAX_DEPTH) {
      throw new TacitError(
        'INVALID_ARGUMENT',
        `An object given to toJSON ${TOO_DEEP}. Break the cycle, or @Exclude() it.`,
      );
    }
    const inner = type?.kind === 'array' || type?.kind === 'map' ? type.of : undefined;
    if (isList(value) || types.isSet(value)) return Array.from(value, (item) => this.#view(item, inner, depth + 1));
    if (isMap(value)) return this.#entries([...value], inner, depth);
    if (isPlain(value)) {
      if (type?.kind !== 'embedded') return this.#entries(Object.entries(value), inner, depth);
      // A plain object that was assigned in place of an instance has the same fields to hide.
      return this.#standIn(value, type.schema, depth);
    }
    if (bsonTypeOf(value) !== undefined || types.isUint8Array(value)) return bsonToJson(value);
    if (types.isRegExp(value)) return String(value);
    const schema = classSchemaOf(value) ?? (type?.kind === 'embedded' ? type.schema : undefined);
    return hasOwnSerializer(value, schema) ? this.#delegate(value, schema, depth) : this.#standIn(value, schema, depth);
  }

  #entries(entries: readonly [unknown, unknown][], type: FieldType | undefined, depth: number): unknown {
    const views = entries.map(([key, item]) => [String(key), this.#view(item, type, depth + 1)] as const);
    if (!areAwkward(views.map(([key]) => key))) return Object.fromEntries(views);
    return this.#opaque.wrap(Object.fromEntries(views.map(([key, view]) => [key, this.#transform(view)])));
  }

  #delegate(value: Serializable, schema: ClassSchema | undefined, depth: number): unknown {
    const previous = outerDepth;
    outerDepth = depth + 1;
    try {
      let result = value.toJSON(this.#options);
      if (result === value) return this.#standIn(value, schema, depth);
      if (isPlain(result)) {
        const shown = Object.entries(result).filter(([key]) => schema?.byProperty.get(key)?.hidden !== true);
        result = Object.fromEntries(shown);
      }
      const view = this.#view(result, undefined, depth);
      return typeof view === 'object' ? this.#opaque.wrap(this.#transform(view)) : view;
    } finally {
      outerDepth = previous;
    }
  }

  /** Values are read on demand, so an excluded one is never visited. Getters and methods run on the real instance. */
  #standIn(instance: object, schema: ClassSchema | undefined, depth: number, only?: ReadonlySet<string>): unknown {
    if (schema !== undefined && transformerOf(schema.target) !== this.#transformer) {
      return this.#opaque.wrap(new Serializer(this.#options).#ofClass(instance, schema, depth));
    }
    const source = instance as Doc;
    const declared = schema && [...schema.fields.filter(({ hidden }) => !hidden), ...schema.relations.values()];
    const keys = declared?.map(({ property }) => property) ?? Object.keys(source);
    keys.push(...(countsOf(instance) ?? []));
    const listed: Doc = {};
    for (const key of keys) if (source[key] !== undefined) listed[key] = undefined;
    Object.assign(listed, typeKeyOf(schema));

    const read = (key: string): unknown => {
      const field = schema?.byProperty.get(key);
      if (field?.hidden === true) return undefined;
      const value = source[key];
      if (typeof value !== 'function') return this.#view(value, field?.type, depth + 1);
      return (...args: unknown[]) => this.#view(value.apply(instance, args), undefined, depth + 1);
    };
    const views = new Map<string, unknown>([['constructor', schema?.target ?? instance.constructor]]);
    let wanted = only;
    return new Proxy(listed, {
      // class-transformer asks first. A `@Transform` that asks later must still find the whole object.
      ownKeys(target) {
        const own = Object.keys(target).filter((key) => wanted?.has(key) ?? true);
        wanted = undefined;
        return own;
      },
      getPrototypeOf: () => Object.getPrototypeOf(instance) as object | null,
      get(target, key) {
        if (typeof key === 'symbol') return undefined;
        if (!views.has(key)) views.set(key, (Object.hasOwn(target, key) ? target[key] : undefined) ?? read(key));
        return views.get(key);
      },
    });
  }
}
