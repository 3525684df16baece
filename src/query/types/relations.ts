import type { RelationKeys, Unref } from '../../schema/index.js';
import type { Included, Target } from './shape.js';

type Step<T, K> = K extends RelationKeys<T> ? Target<Unref<T[K & keyof T]>> : Target<T[K & keyof T]>;

/** The model that the relation at the path `P` leads to. */
export type RelatedAt<T, P extends string> = P extends `${infer First}.${infer Rest}`
  ? RelatedAt<Step<T, First>, Rest>
  : Step<T, P>;

/** A relation's or a field's type `V`, with `Item` in place of each instance in it. */
type Holding<V, Item> = V extends null | undefined
  ? V
  : V extends readonly unknown[]
    ? Holding<V[number], Item>[]
    : V extends ReadonlyMap<string, infer Entry>
      ? Map<string, Holding<Entry, Item>>
      : Item;

// An intersection would bring back the fields that a `select` has left out, so a narrower item replaces the member.
type With<T, K extends keyof T, Item> = (K extends RelationKeys<T>
  ? { [Key in K]-?: Holding<Unref<T[K]>, Item> }
  : { [Key in keyof Pick<T, K>]: Holding<T[K], Item> }) &
  ([Item] extends [Step<T, K>] ? T : Omit<T, K>);

/** A `T` whose relation at the path `P` has been loaded as `Item`s. */
export type IncludedAs<T, P extends string, Item> = P extends `${infer First extends keyof T & string}.${infer Rest}`
  ? With<T, First, IncludedAs<Step<T, First>, Rest, Item>>
  : P extends keyof T
    ? With<T, P, Item>
    : Included<T, P>;

/** A `T` with the size of the relation at the path `P`, as `commentsCount` for `comments`. */
export type Counted<T, P extends string> = P extends `${infer First extends keyof T & string}.${infer Rest}`
  ? With<T, First, Counted<Step<T, First>, Rest>>
  : T & { [K in `${P}Count`]: number };
