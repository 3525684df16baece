import { BSON, type Document, ObjectId } from 'mongodb';
import { type Change, codecOf, READ_OPTIONS, type Selection, Validation } from '../../src/codec/index.js';
import { ValidationError } from '../../src/errors/index.js';
import { type Class, type DeclaredType, Entity, Field, type FieldOptions, schemaOf } from '../../src/schema/index.js';

export const codec = (target: Class) => codecOf(schemaOf(target));

/** An entity with the one field `x`. */
export function holding(type: DeclaredType, options?: FieldOptions<any>): Class<any> {
  class Holder {}
  Field(type, options)(Holder.prototype, 'x');
  Entity('holders')(Holder);
  return Holder;
}

export function checked<T>(work: (check: Validation) => T): T {
  const check = new Validation('Sample');
  const result = work(check);
  check.finishNow();
  return result;
}

/** The failing paths of `work`, with their messages. */
export function issuesOf(work: () => unknown): Record<string, string> {
  try {
    work();
  } catch (error) {
    if (!(error instanceof ValidationError)) throw error;
    return Object.fromEntries(error.issues.map(({ path, message }) => [path, message]));
  }
  return {};
}

export function create<T extends object>(target: Class<T>, input: object) {
  return checked((check) => {
    const instance = codec(target).build(input, check) as T & { _id: any };
    instance._id ??= new ObjectId();
    return { instance, document: codec(target).encode(instance, check) };
  });
}

/** Loads a document as the driver would decode it. `save` gives the update and moves the snapshot on. */
export function load<T extends object>(target: Class<T>, document: Document, selection?: Selection) {
  let stored = BSON.deserialize(BSON.serialize({ _id: new ObjectId(), ...document }), READ_OPTIONS);
  const instance = codec(target).hydrate(stored, selection) as T;
  return {
    instance,
    snapshot: () => stored,
    save() {
      const diff = checked((check) => codec(target).diff(instance, stored, check, selection));
      stored = diff?.next ?? stored;
      return diff && updateOf(diff.changes);
    },
  };
}

function updateOf(changes: Change[]) {
  const update: Document = {};
  for (const { path, after } of changes)
    (update[after === undefined ? '$unset' : '$set'] ??= {})[path] = after === undefined ? 1 : after;
  return update;
}
