import type { RelationKeys, Unref } from '../../schema/index.js';
import type { ElementSyntax } from './filter.js';
import type { ElementOf, FieldKeys, IsFreeForm, Leaf, Path, SelectPath, ValueAt } from './path.js';

/** Ascending or descending, in any of the driver's spellings. */
export type SortDirection = 1 | -1 | 'asc' | 'desc' | 'ascending' | 'descending';

/** Directions by path, the first key first. `$textScore: 'desc'` sorts by the relevance of a `$text` search. */
export type Sort<T> = { [P in Path<T>]?: SortDirection } & { $textScore?: 'desc' };

type Flag = 0 | 1 | boolean;
type ArrayProjection<V> = V extends readonly unknown[]
  ? { $slice: number | readonly [skip: number, limit: number] } | { $elemMatch: ElementSyntax<ElementOf<V>> }
  : never;

/** Which fields to load: a list of paths, or the driver's inclusion, exclusion, `$slice` and `$elemMatch` forms. */
export type Projection<T> =
  | readonly SelectPath<T>[]
  | ({ [P in SelectPath<T>]?: Flag | ArrayProjection<ValueAt<T, P>> } & { [positional: `${string}.$`]: 1 | true });

/** Which page to load. */
export interface PageOptions {
  /** The most items to return. */
  size: number;
  /** The previous page's `next`. Without it, the first page is loaded. */
  after?: string | null | undefined;
}

/** One page of results. */
export interface Page<T> {
  items: T[];
  /** Pass it as `after` to get the next page. It is URL-safe, and null on the last page. */
  next: string | null;
}

/** A number, or what a query string gives for one. Anything but a whole number is refused at run time. */
type Parameter = number | string | object | null | undefined;

/** Which numbered page to load. */
export type PaginateOptions = {
  /** The most items to return. Default: 20. */
  size?: Parameter;
  /** A greater `size` is lowered to this. Set it where a client chooses the size. */
  maxSize?: number | undefined;
} & (
  | {
      /** The page's number, from 1. Default: 1. */
      page?: Parameter;
      offset?: undefined;
    }
  | {
      /** How many matches come before the page. */
      offset?: Parameter;
      page?: undefined;
    }
);

/** One numbered page of results. */
export interface Paginated<T> {
  items: T[];
  /** How many documents match, on all pages. */
  total: number;
}

type Head<P extends string> = P extends `${infer First}.${string}` ? First : P;
type Below<P extends string, K> = P extends `${K & string}.${infer Rest}` ? Rest : never;

/** A `T` with only its `_id` and the paths `P` loaded. Its methods and relations remain. */
export type Selected<T, P extends string> = Picked<T, P, '_id'>;

/** The result of `select` on a query that yields `Result`: it narrows a whole `T`, and adds to an earlier `select`. */
export type Reselected<T, Result, P extends string> = [Result] extends [T]
  ? Selected<Result, P>
  : Selected<T, P> & Result;

/** The result of a scope that turns `T` into `Next`, on a query that yields `Result`. */
export type Applied<T, Result, Next> = [T, Next] extends [Next, T]
  ? Result
  : [Result] extends [T]
    ? [Next] extends [T]
      ? Next & Result
      : Next & Pick<Result, RelationKeys<T> & keyof Result>
    : [Next] extends [T]
      ? Pick<Next, (keyof Result | RelationKeys<T>) & keyof Next> & Result
      : Next & Result;

type Picked<T, P extends string, Always = never> = {
  [K in keyof T as K extends Exclude<FieldKeys<T>, Head<P> | Always> ? never : K]: K extends Exclude<Head<P>, P>
    ? PickedInside<T[K], Below<P, K>>
    : T[K];
};

type PickedInside<V, P extends string> = V extends Leaf | ReadonlyMap<string, unknown> | null | undefined
  ? V
  : V extends readonly (infer Item)[]
    ? PickedInside<Item, P>[]
    : IsFreeForm<V> extends true
      ? V
      : Picked<V, P>;

/** A `T` with the relations at the paths `P` loaded. */
// The loaded part comes first, since an intersection of arrays takes `map` and its like from its first member.
export type Included<T, P extends string> = [P] extends [never] ? T : Loaded<T, P> & T;

export type Loaded<T, P extends string> = {
  [K in Head<P> & RelationKeys<T> & keyof T]: IncludedInside<Unref<T[K]>, Below<P, K>>;
} & {
  [K in keyof T as K extends Exclude<Head<P>, RelationKeys<T>> ? K : never]: IncludedInside<T[K], Below<P, K>>;
};

type IncludedInside<V, P extends string> = V extends null | undefined
  ? V
  : V extends readonly unknown[]
    ? IncludedInside<V[number], P>[]
    : V extends ReadonlyMap<string, infer Entry>
      ? Map<string, IncludedInside<Entry, P>>
      : Included<V, P>;

export type Target<V> = V extends readonly (infer Item)[]
  ? Target<Item>
  : V extends ReadonlyMap<string, infer Entry>
    ? Target<Entry>
    : V extends Leaf | null | undefined
      ? never
      : V;

type RelationsOf<V> = V extends unknown ? RelationKeys<V> : never;

type Choices<T> =
  RelationKeys<T> | { [K in FieldKeys<T>]: `${K}.${RelationsOf<Target<T[K & keyof T]>>}` }[FieldKeys<T>];

// Follows the one path that was written instead of listing them all, so that cycles cost nothing at any depth.
type Nearest<T, P extends string> = P extends `${infer First extends keyof T & string}.${infer Rest}`
  ? [Target<T[First]>] extends [never]
    ? Choices<T>
    : `${First}.${Nearest<Target<T[First]>, Rest>}`
  : Choices<T>;

/** `P` if it leads to a relation of `T`, and otherwise the paths that could have been meant. */
export type IncludePath<T, P extends string> = P extends Nearest<T, P> ? P : Nearest<T, P>;
