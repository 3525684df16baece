import type { ObjectId, UUID } from 'mongodb';
import type { FieldKeys, IsFreeForm, Leaf, WithId } from './path.js';

/** What may be given for a value of type `V`. */
export type InputValue<V> = unknown extends V
  ? unknown
  : V extends ObjectId | UUID
    ? V | string
    : V extends Leaf | null | undefined
      ? V
      : V extends readonly (infer Item)[]
        ? readonly InputValue<Item>[]
        : V extends ReadonlyMap<string, infer Entry>
          ? ReadonlyMap<string, InputValue<Entry>> | { readonly [key: string]: InputValue<Entry> }
          : IsFreeForm<V> extends true
            ? V
            : V | Fields<V>;

type Fields<T> = { [K in FieldKeys<T>]?: InputValue<T[K & keyof T]> };

/**
 * Some of the fields of `T`, as `create` takes them: plain objects for embedded classes and Maps, and hex strings for
 * ids. Missing required fields are found at run time.
 */
export type Input<T> = { [K in FieldKeys<T> | '_id']?: InputValue<WithId<T>[K & keyof WithId<T>]> };

/** The compiler cannot see which field has `@Id`, so any that could have it counts. */
type PossibleId<T> = InputValue<Exclude<T[FieldKeys<T> & keyof T], readonly unknown[] | null | undefined>>;

/**
 * The id of a `T`. An ObjectId or a UUID may be given as a string. For a class with no `_id` property, it is an ObjectId
 * or the value of one of its fields.
 */
export type IdOf<T> = T extends unknown
  ? '_id' extends keyof T
    ? InputValue<Exclude<T['_id' & keyof T], undefined>>
    : ObjectId | string | PossibleId<T>
  : never;
