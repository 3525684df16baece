import type { Decimal128 } from 'mongodb';
import type { Path, ValueAt } from './path.js';

type ItemOf<V> = V extends readonly (infer Item)[] ? ItemOf<Item> : V;

/** A value that `distinct` gives for the path `P`: the elements of an array count one by one. */
export type DistinctValue<T, P extends string> =
  Exclude<ValueAt<T, P>, undefined> extends infer Value
    ? Value extends readonly (infer Item)[]
      ? Item
      : Value
    : never;

/** One of the values at the path `P`. */
export type ItemAt<T, P extends string> = NonNullable<ItemOf<ValueAt<T, P>>>;

/** The paths that `sum` and `avg` can read. */
export type NumericPath<T, P extends string = Path<T>> = P extends unknown
  ? unknown extends ValueAt<T, P>
    ? P
    : ItemAt<T, P> extends number | bigint | Decimal128
      ? P
      : never
  : never;

/** The sum of values of the type `V`, which may be a union of literals. */
export type Sum<V> = V extends bigint ? bigint : V extends Decimal128 ? Decimal128 : number;

/** The mean of values of the type `V`. */
export type Mean<V> = V extends Decimal128 ? Decimal128 : number;
