import { isPacked, type Packed, unpackPart } from './bytes/packed.js';
import type { Doc } from './values.js';

/** A base constructor that returns its argument makes a subclass put its #private fields on that object. */
export const Target = function (target: object): object {
  return target;
} as unknown as new (target: object) => object;

/**
 * What an embedded instance, an array, or a container in an array was loaded from. A save knows by it which stored
 * value the object stands for, wherever the program has moved the object.
 */
export class LoadedSubdocument extends Target {
  /** Until its first use, the subdocument may be the bytes at `#at` of its whole document. */
  #stored: Doc | Packed | undefined;
  #at = 0;

  static of(instance: object): Doc | undefined {
    if (!(#stored in instance)) return undefined;
    if (!isPacked(instance.#stored)) return instance.#stored;
    return (instance.#stored = unpackPart(instance.#stored, instance.#at, Array.isArray(instance)) as Doc);
  }

  static has(instance: object): boolean {
    return #stored in instance;
  }

  /** For an object that has just been made. */
  static setPacked(instance: object, document: Packed, at: number): void {
    const stamped = new LoadedSubdocument(instance);
    stamped.#stored = document;
    stamped.#at = at;
  }

  static set(instance: object, stored: Doc | unknown[]): void {
    (#stored in instance ? instance : new LoadedSubdocument(instance)).#stored = stored as Doc;
  }
}

/** What `value` was loaded from, if it is an object that has such a stamp. */
export function originOf(value: unknown): Doc | undefined {
  return typeof value === 'object' && value !== null ? LoadedSubdocument.of(value) : undefined;
}

/** The stored form of the defaults that filled in for missing fields at load, by property. They are not changes. */
export class Defaults extends Target {
  readonly #values = new Map<string, unknown>();

  static get(instance: object, property: string): unknown {
    return #values in instance ? instance.#values.get(property) : undefined;
  }

  static set(instance: object, property: string, stored: unknown): void {
    if (#values in instance) instance.#values.set(property, stored);
    else if (stored !== undefined) new Defaults(instance).#values.set(property, stored);
  }
}
