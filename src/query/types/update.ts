import type { Decimal128, Document } from 'mongodb';
import type { Trusted } from '../trusted.js';
import type { Conditions, ElementSyntax } from './filter.js';
import type { IdOf, InputValue } from './input.js';
import type { ElementOf, Leaf, UpdatePath, ValueAt } from './path.js';
import type { Sort, SortDirection } from './shape.js';

/** The paths whose value is a `Kind`, or free-form. */
type PathTo<T, Kind, P extends string = UpdatePath<T>> = P extends unknown
  ? unknown extends ValueAt<T, P>
    ? P
    : NonNullable<ValueAt<T, P>> extends Kind
      ? P
      : never
  : never;

type OptionalPath<T, P extends string = UpdatePath<T>> = P extends unknown
  ? undefined extends ValueAt<T, P>
    ? P
    : never
  : never;

type Value<T, P extends string> = InputValue<Exclude<ValueAt<T, P>, undefined>>;
type Item<T, P extends string> = unknown extends ValueAt<T, P> ? unknown : ElementOf<ValueAt<T, P>>;
type Amount<V> = unknown extends V ? number | bigint | Decimal128 : NonNullable<V>;
type ArrayPath<T> = PathTo<T, readonly unknown[]>;

/** New values by path. */
type Assignments<T> = { [P in UpdatePath<T>]?: Value<T, P> };

type Amounts<T> = { [P in PathTo<T, number | bigint | Decimal128>]?: Amount<ValueAt<T, P>> };
type Bounds<T> = { [P in PathTo<T, Leaf>]?: NonNullable<Value<T, P>> };

interface Each<V> {
  $each: readonly InputValue<V>[];
}

interface PushEach<V> extends Each<V> {
  $position?: number;
  $slice?: number;
  $sort?: [V] extends [Leaf] ? SortDirection : SortDirection | Sort<V>;
}

type Modifiers<Syntax> = Syntax | Trusted<Syntax>;

type Pull<V> =
  ([V] extends [Leaf | readonly unknown[]] ? never : Conditions<V>) | InputValue<V> | Trusted<ElementSyntax<V>>;
type Bitwise = { [Operation in 'and' | 'or' | 'xor']?: number | bigint };

// Each has a name, which keeps the compiler's messages short.
type Insertions<T> = Assignments<T> & { _id?: IdOf<T> };
type Removals<T> = { [P in OptionalPath<T>]?: true | 1 | '' };
type Dates<T> = { [P in PathTo<T, Date>]?: true | { $type: 'date' } };
type Renames<T> = { [P in OptionalPath<T>]?: UpdatePath<T> };
type BitChanges<T> = { [P in PathTo<T, number | bigint>]?: Bitwise };
type Pushes<T> = { [P in ArrayPath<T>]?: InputValue<Item<T, P>> | Modifiers<PushEach<Item<T, P>>> };
type Additions<T> = { [P in ArrayPath<T>]?: InputValue<Item<T, P>> | Modifiers<Each<Item<T, P>>> };
type Pops<T> = { [P in ArrayPath<T>]?: 1 | -1 };
type Pulls<T> = { [P in ArrayPath<T>]?: Pull<Item<T, P>> };
type ListPulls<T> = { [P in ArrayPath<T>]?: readonly InputValue<Item<T, P>>[] };

/** MongoDB's update operators, each on the paths of `T` that it can change. */
interface UpdateOperators<T> {
  $set?: Assignments<T>;
  $setOnInsert?: Insertions<T>;
  $unset?: Only<Removals<T>>;
  $inc?: Only<Amounts<T>>;
  $mul?: Only<Amounts<T>>;
  $min?: Bounds<T>;
  $max?: Bounds<T>;
  $currentDate?: Only<Dates<T>>;
  $rename?: Only<Renames<T>>;
  $bit?: Only<BitChanges<T>>;
  $push?: Only<Pushes<T>>;
  $addToSet?: Only<Additions<T>>;
  $pop?: Only<Pops<T>>;
  $pull?: Only<Pulls<T>>;
  $pullAll?: Only<ListPulls<T>>;
}

// An object type with no keys would accept any object.
type Only<Paths> = [keyof Paths] extends [never] ? never : Paths;

/** A change to documents of `T`: new values by path, MongoDB's update operators, or a pipeline in `trusted()`. */
export type Update<T> = Assignments<T> | UpdateOperators<T> | Trusted<readonly Document[] | Document>;

/** An option of every write. */
export interface TouchOption {
  /** With false, the write leaves the `@UpdatedAt` field alone. Default: true. */
  touch?: boolean;
}
