import { now } from '../runtime/index.js';
import { sameStored } from './diff/same-stored.js';
import type { FieldCodec } from './field-codec.js';
import { quietly } from './types/elements.js';
import { UNCASTABLE } from './validation/walk.js';
import type { Doc } from './values.js';

/** A test may have stopped `Date`. */
const LONGEST_TICK_MS = 2;

/** What the initialisers of one class give. Only a constructor can tell, so the class is sampled when first asked. */
export class InitialValues {
  readonly #target: new () => object;
  readonly #fields: () => readonly FieldCodec[];
  #properties: ReadonlySet<string> | undefined;
  #first: Doc | undefined;
  #second: Doc | undefined;

  constructor(target: new () => object, fields: () => readonly FieldCodec[]) {
    this.#target = target;
    this.#fields = fields;
  }

  /** Learns from an instance that has just been constructed, which saves constructing one for `has`. */
  note(fresh: Doc): void {
    this.#properties ??= new Set(Object.keys(fresh).filter((key) => fresh[key] !== undefined));
  }

  /** An initialiser that gives a value only at times, such as the current user's id, is asked again. */
  has(property: string): boolean {
    if (this.#properties?.has(property) === false) return false;
    const fresh = new this.#target() as Doc;
    this.note(fresh);
    return fresh[property] !== undefined;
  }

  /** The stored form of a new instance. */
  get document(): Doc {
    return (this.#first ??= this.#sample());
  }

  /** Whether another instance may get another default for the stored key `name` than `filled`. */
  varies(name: string, filled: unknown): boolean {
    const first = this.document;
    if (!sameStored(first[name], filled)) return true;
    if (this.#second === undefined) {
      // Two samples in one millisecond would make the current time pass for a constant.
      const [time, deadline] = [Date.now(), now() + LONGEST_TICK_MS];
      while (Date.now() === time && now() < deadline);
      this.#second = this.#sample();
    }
    return !sameStored(first[name], this.#second[name]);
  }

  #sample(): Doc {
    const instance = new this.#target() as Doc;
    const document: Doc = {};
    for (const codec of this.#fields()) {
      if (codec.field.nullable && !codec.field.optional) instance[codec.property] ??= null;
      const stored = quietly((walk) => codec.store(instance, undefined, walk));
      if (stored !== undefined && stored !== UNCASTABLE) document[codec.stored] = stored;
    }
    return document;
  }
}
