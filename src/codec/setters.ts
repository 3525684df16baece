import type { FieldSchema, FieldType } from '../schema/index.js';
import { SetValues } from './set-values.js';
import type { CodecLookup } from './types/type-codec.js';
import { UNCASTABLE, Walk } from './validation/walk.js';
import { bsonTypeOf, type Doc, isList, isMap } from './values.js';

// A setter need not be idempotent, so an instance remembers which of its values a setter gave or the database held.

/** The values inside any arrays and maps. */
function itemsOf(type: FieldType, value: unknown): unknown[] {
  if (type.kind === 'array' && isList(value)) return value.flatMap((item) => itemsOf(type.of, item));
  if (type.kind === 'map' && isMap(value)) return [...value.values()].flatMap((item) => itemsOf(type.of, item));
  return [value];
}

/** Equal for two objects that stand for one value, as a date and that date read back from JSON do. */
function identityOf(item: unknown): unknown {
  if (item instanceof Date) return `Date ${item.getTime()}`;
  const type = typeof item === 'object' && item !== null ? bsonTypeOf(item) : undefined;
  return type === 'Decimal128' || type === 'ObjectId' ? `${type} ${String(item)}` : item;
}

/** Keeps the setter away from what the field holds now. */
export function noteSet(instance: Doc, { property, type }: FieldSchema): void {
  SetValues.set(instance, property, itemsOf(type, instance[property]));
}

/** One run of a field's `trim`, `lowercase`, `uppercase` and `set` over a value. */
export class Setting {
  /** The items that need no further setting. An item that could not be cast or set is not among them. */
  readonly done: unknown[] = [];
  readonly #set: (value: unknown) => unknown;
  readonly #codecFor: CodecLookup;
  readonly #walk: Walk;
  readonly #isSecret: boolean;
  readonly #known = new Map<unknown, number>();

  constructor(field: FieldSchema, codecFor: CodecLookup, walk: Walk, known: readonly unknown[] = []) {
    this.#set = field.rules.set as (value: unknown) => unknown;
    this.#codecFor = codecFor;
    this.#walk = walk;
    this.#isSecret = field.hidden || walk.secret;
    for (const item of known.map(identityOf)) this.#known.set(item, (this.#known.get(item) ?? 0) + 1);
  }

  /** Arrays and maps are changed in place, since the program may hold them. What cannot be cast is left to encoding. */
  apply(type: FieldType, given: unknown): unknown {
    if (given === undefined || given === null) return given;
    const isContainer = type.kind === 'array' || type.kind === 'map';
    if (!isContainer && this.#isKnown(given)) return this.#keep(given);
    const quiet = Walk.quiet();
    const value = quiet.run(() => this.#codecFor(type).cast(given, quiet));
    if (value === UNCASTABLE || quiet.failures > 0) return given;
    if (type.kind === 'array') {
      const items = Object.isFrozen(value) ? [...(value as unknown[])] : (value as unknown[]);
      for (let index = 0; index < items.length; index++) items[index] = this.apply(type.of, items[index]);
      return items;
    }
    if (type.kind === 'map') {
      const map = value as Map<unknown, unknown>;
      for (const [key, item] of map) map.set(key, this.apply(type.of, item));
      return map;
    }
    try {
      const result = this.#set(value);
      const cast = quiet.run(() => this.#codecFor(type).cast(result, quiet));
      return this.#keep(cast === UNCASTABLE ? result : cast);
    } catch (error) {
      this.#walk.fail(error instanceof Error && !this.#isSecret ? error.message : 'is not valid');
      return given;
    }
  }

  #isKnown(item: unknown): boolean {
    const identity = identityOf(item);
    const count = this.#known.get(identity) ?? 0;
    if (count > 0) this.#known.set(identity, count - 1);
    return count > 0;
  }

  #keep(item: unknown): unknown {
    this.done.push(item);
    return item;
  }
}
