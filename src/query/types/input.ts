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

/** The id of a `T`. An ObjectId or a UUID may be given as a string. */
export type IdOf<T> = T extends { readonly _id?: infer Id }
  ? '_id' extends keyof T
    ? InputValue<Exclude<Id, undefined>>
    : ObjectId | string
  : ObjectId | string;
