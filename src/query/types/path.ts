import type { ObjectId } from 'mongodb';
import type { RelationKeys } from '../../schema/index.js';

/** A value with no paths inside it. */
export type Leaf =
  string | number | boolean | bigint | Date | RegExp | Uint8Array | Set<unknown> | { readonly _bsontype: string };

type Method = (...parameters: never) => unknown;

type DataKeys<T> = {
  [K in keyof T]-?: unknown extends T[K] ? K : NonNullable<T[K]> extends Method ? never : K;
}[keyof T];

/** The properties of `T` that are neither methods nor relations. */
export type FieldKeys<T> = Exclude<DataKeys<T> & string, RelationKeys<T>>;

/**
 * As a parameter's type, this infers `T` as the members of the argument. Inside a method the argument `this` has an open
 * type, whose paths the compiler could not list. `object` admits a class with private members, which would not match.
 */
export type Shape<T> = { [K in keyof T]: T[K] } | object;

/** A plain class that declares no `_id` is stored with an ObjectId. */
export type WithId<T> = '_id' extends keyof T ? T : T & { _id: ObjectId };

/** Whether the compiler knows nothing of the keys of `V`, as with `unknown`, `object` and `Record<string, X>`. */
export type IsFreeForm<V> = string extends keyof V ? true : [keyof V] extends [never] ? true : false;

export type ElementOf<V> = V extends readonly (infer Item)[] ? Item : never;

/** Which array segments a path may hold: queries may skip the index, and updates may use a positional operator. */
interface Segments {
  query: `${number}`;
  update: `${number}` | '$' | `$[${string}]`;
  select: never;
}
type Mode = keyof Segments;

type Less = [never, 0, 1, 2, 3];
type Depth = 0 | 1 | 2 | 3 | 4;

type FieldPaths<T, M extends Mode, D extends Depth> = {
  [K in FieldKeys<T>]: K | `${K}.${Inside<T[K & keyof T], T, M, D>}`;
}[FieldKeys<T>];

// Paths multiply at each level of a class that contains itself, so it is listed only twice. Past that, and past the
// depth limit, any text is accepted and the run-time check takes over.
type Inside<V, Owner, M extends Mode, D extends Depth> = unknown extends V
  ? string
  : V extends Leaf | null | undefined
    ? never
    : D extends 0
      ? string
      : V extends readonly (infer Item)[]
        ? | Segments[M]
          | `${Segments[M]}.${Inside<Item, Owner, M, Item extends readonly unknown[] ? Less[D] : D>}`
          | (M extends 'update' ? never : Item extends readonly unknown[] ? never : Inside<Item, Owner, M, D>)
        : V extends ReadonlyMap<string, unknown>
          ? string
          : IsFreeForm<V> extends true
            ? string
            : FieldPaths<V, M, Same<keyof V, keyof Owner> extends true ? 0 : Less[D]>;

type Same<A, B> = [A, B] extends [B, A] ? true : false;

/** A field of `T`, or a dotted path into one, such as `address.city`, `lines.sku` or `lines.0.sku`. */
export type Path<T> = '_id' | Exclude<FieldPaths<T, 'query', 4>, '_id'>;

/** A path that an update can write, such as `lines.0.sku`, `lines.$.sku` or `lines.$[line].sku`. */
export type UpdatePath<T> = Exclude<FieldPaths<T, 'update', 4>, '_id'>;

/** A path that a projection can name. */
export type SelectPath<T> = '_id' | Exclude<FieldPaths<T, 'select', 4>, '_id'>;

/** The type at a path. It includes `undefined` when something on the way may be absent. */
export type ValueAt<T, P extends string> = Walk<WithId<T>, P>;

type Walk<V, P extends string> = P extends `${infer Head}.${infer Rest}`
  ? Walk<Step<V, Head>, Rest>
  : string extends P
    ? AnyKey<V>
    : Step<V, P>;

// An open-ended path stands for every depth below it, so only scalar entries have a known type.
type AnyKey<V> = V extends null | undefined
  ? undefined
  : V extends ReadonlyMap<string, infer Entry extends Leaf>
    ? Entry | undefined
    : unknown;

type Step<V, K extends string> = unknown extends V
  ? unknown
  : V extends null | undefined
    ? undefined
    : V extends readonly (infer Item)[]
      ? K extends Segments['update']
        ? Item
        : Step<Item, K>
      : V extends ReadonlyMap<string, infer Entry>
        ? Entry | undefined
        : K extends keyof V
          ? V[K]
          : IsFreeForm<V> extends true
            ? unknown
            : never;
