import type { Doc } from './values.js';

/** A base constructor that returns its argument makes a subclass put its #private fields on that object. */
const Target = function (target: object): object {
  return target;
} as unknown as new (target: object) => object;

/**
 * The subdocument that an embedded instance was loaded from, if it holds more than the fields show. It lets undeclared
 * fields follow the instance when an array is reordered.
 */
export class LoadedSubdocument extends Target {
  #stored: Doc | undefined;

  static of(instance: object): Doc | undefined {
    return #stored in instance ? instance.#stored : undefined;
  }

  static set(instance: object, stored: Doc): void {
    (#stored in instance ? instance : new LoadedSubdocument(instance)).#stored = stored;
  }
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
