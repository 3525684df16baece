import { BSON } from 'mongodb';
import type { Provenance } from '../diff/provenance.js';
import type { Validation } from './validation.js';
import { type Doc, kindOf } from '../values.js';

/** What a cast gives for a value that does not fit its type. */
export const UNCASTABLE: unique symbol = Symbol('uncastable');

export const MAX_DEPTH = 100;
export const TOO_DEEP = `is nested more than ${MAX_DEPTH} levels deep, or is cyclic (it contains itself)`;
const MAX_BYTES = 16 * 1024 * 1024;
const TOO_LARGE =
  "is larger than MongoDB's limit of 16 MB for a document; split it, or keep large content in db.files()";

/**
 * What each value adds to `size`, besides the lengths of its key and content. A character takes one to three bytes and
 * a value's frame three to 27, so the true size is within a factor of three of the estimate.
 */
export const VALUE_SIZE = 9;
const SPREAD = 3;

/** For what no one walk has seen whole, such as an update of several fields. */
export function checkTotalSize(document: object, check: Validation): void {
  if (!check.failed && BSON.calculateObjectSize(document) > MAX_BYTES) check.fail('', TOO_LARGE);
}

/** BSON ends a key at a null character, and stores every lone surrogate as U+FFFD, which would make two keys one. */
const UNFIT_IN_KEY = /[\0\p{Surrogate}]/u;

class Abandoned extends Error {}

/** One pass over a value on its way to the server: where it is, what it checks, and what it has met. */
export class Walk {
  /** Undefined when only the count of failures matters. */
  readonly check: Validation | undefined;
  /** The path to the current value is `keys` up to `depth`; it is joined only on failure. */
  readonly keys: (string | number)[];
  depth: number;
  size = 0;
  failures = 0;
  /** A cast copies containers, where otherwise it keeps those that already have the right class. */
  copies = false;
  /** Fields' rules are checked. */
  rules = true;
  /** Setters run. Otherwise the values count as having been through them. */
  sets = true;
  /** Absent required fields fail. */
  requires = true;
  /** A value that equals its stored form is kept as it is stored, unchecked. */
  tracks = false;
  /** Only the checks count, so what `store` gives may be empty, and must not be changed. */
  discards = false;
  /** Set in a diff. */
  provenance: Provenance | undefined;
  /** Where the value comes from. JSON has text for what it cannot express; a filter's operand must be literal. */
  source: 'program' | 'json' | 'filter' = 'program';
  /** The current value is in a hidden field. */
  secret = false;

  constructor(check: Validation | undefined, keys: string[] = []) {
    this.check = check;
    this.keys = keys;
    if (check !== undefined && check.checks !== 'all') [this.rules, this.sets] = [false, check.checks === 'types'];
    this.depth = keys.length;
  }

  /** A walk that checks types but no rules, and reports to nobody. */
  static quiet(): Walk {
    const walk = new Walk(undefined, ['']);
    walk.rules = walk.requires = false;
    return walk;
  }

  get path(): string {
    return this.keys.slice(0, this.depth).join('.');
  }

  /** Enters a container. The caller puts each child's key at the returned level, and sets `depth` to it to leave. */
  open(): number {
    if (this.depth > MAX_DEPTH) this.#abandon(1, TOO_DEEP);
    // Shared references can make a small object endless in effect.
    if (this.size > MAX_BYTES * SPREAD) this.#abandon(0, TOO_LARGE);
    return this.depth++;
  }

  fail(message: string): typeof UNCASTABLE {
    this.failures++;
    this.check?.fail(this.path, message);
    return UNCASTABLE;
  }

  expected(what: string, value: unknown, remedy?: string): typeof UNCASTABLE {
    return this.fail(`must be ${what}, not ${kindOf(value)}${remedy === undefined ? '' : `; ${remedy}`}`);
  }

  /** Whether BSON can hold `key`. If not, the container at `level` fails. */
  allowsKey(key: unknown, level: number): key is string {
    if (typeof key === 'string' && key !== '_bsontype' && !UNFIT_IN_KEY.test(key)) return true;
    this.depth = level;
    this.fail('must have string keys, with no null character or half of a surrogate pair, and other than "_bsontype"');
    this.depth = level + 1;
    return false;
  }

  /** Gives the result of `pass`, or UNCASTABLE if it ran into a limit. */
  run<T>(pass: () => T): T | typeof UNCASTABLE {
    const depth = this.depth;
    try {
      return pass();
    } catch (error) {
      if (!(error instanceof Abandoned)) throw error;
      this.depth = depth;
      return UNCASTABLE;
    }
  }

  /** Measures `document` only if the estimate, plus `unseen` bytes that this walk skipped, comes near the limit. */
  checkSize(document: Doc, unseen = 0): void {
    if (this.failures > 0 || this.size * SPREAD + unseen < MAX_BYTES - 1024) return;
    if (BSON.calculateObjectSize(document) > MAX_BYTES) this.fail(TOO_LARGE);
  }

  #abandon(depth: number, message: string): never {
    this.depth = depth;
    this.failures++;
    this.check?.abandon(this.path, message);
    throw new Abandoned();
  }
}
