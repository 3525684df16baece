import type { BSONType, BSONTypeAlias, Document } from 'mongodb';
import type { Trusted } from '../trusted.js';
import type { InputValue } from './input.js';
import type { ElementOf, Leaf, Path, ValueAt } from './path.js';

type Defined = NonNullable<unknown> | null;

/** What a value of type `V` can be compared with: an array also with one element, and what may be absent with null. */
type Literal<V> = unknown extends V
  ? Defined
  : V extends undefined
    ? null
    : V extends readonly (infer Item)[]
      ? InputValue<V> | Exclude<InputValue<Item>, undefined>
      : InputValue<V>;

type Pattern<V> = unknown extends V ? RegExp : V extends string | readonly string[] ? RegExp : never;
type Bits = number | readonly number[] | Uint8Array;
type TypeName = BSONType | BSONTypeAlias | 'number';

/** MongoDB's query operators for a value of type `V`. */
export interface Operators<V> {
  $eq?: Literal<V>;
  $ne?: Literal<V>;
  $gt?: Literal<V>;
  $gte?: Literal<V>;
  $lt?: Literal<V>;
  $lte?: Literal<V>;
  $in?: readonly (Literal<V> | Pattern<V>)[];
  $nin?: readonly (Literal<V> | Pattern<V>)[];
  $not?: Operators<V> | Pattern<V>;
  $exists?: boolean;
  $type?: TypeName | readonly TypeName[];
  $regex?: [Pattern<V>] extends [never] ? never : RegExp | string;
  $options?: string;
  $mod?: readonly [divisor: number, remainder: number];
  $all?: readonly (Literal<V> | Pattern<V> | Trusted<Operators<V>>)[];
  $size?: number;
  $elemMatch?: ElementSyntax<unknown extends V ? unknown : ElementOf<V>>;
  $bitsAllSet?: Bits;
  $bitsAllClear?: Bits;
  $bitsAnySet?: Bits;
  $bitsAnyClear?: Bits;
  $geoWithin?: Document;
  $geoIntersects?: Document;
  $near?: Document;
  $nearSphere?: Document;
  $minDistance?: number;
  $maxDistance?: number;
}

/** The syntax that one element of an array is matched with. */
export type ElementSyntax<Item> = unknown extends Item
  ? Document
  : [Item] extends [never]
    ? never
    : [NonNullable<Item>] extends [Leaf | readonly unknown[]]
      ? Operators<Item>
      : FilterSyntax<NonNullable<Item>>;

/** A literal, or operators in `trusted()`. */
export type Condition<V> = Literal<V> | Trusted<Operators<V>>;

type Syntax<V> = Condition<V> | Operators<V> | Pattern<V>;

interface RootOperators<T> {
  $and?: readonly (FilterSyntax<T> | Trusted<FilterSyntax<T>>)[];
  $or?: readonly (FilterSyntax<T> | Trusted<FilterSyntax<T>>)[];
  $nor?: readonly (FilterSyntax<T> | Trusted<FilterSyntax<T>>)[];
  $text?: { $search: string; $language?: string; $caseSensitive?: boolean; $diacriticSensitive?: boolean };
  $expr?: Document | string | boolean;
  $jsonSchema?: Document;
  $comment?: string;
}

/** A whole filter in MongoDB's own syntax, as `trusted()` takes it. */
export type FilterSyntax<T> = { [P in Path<T>]?: Syntax<ValueAt<T, P>> } & RootOperators<T>;

/** Conditions by path, all of which must hold. */
export type Conditions<T> = { [P in Path<T>]?: Condition<ValueAt<T, P>> };

/** Which documents of `T` to match: literal values by path, or MongoDB's syntax in `trusted()`. */
export type Filter<T> = Conditions<T> | Trusted<FilterSyntax<T>>;

/** The operators of `where(path, operator, value)`. */
export type WhereOperator = '=' | '!=' | '<' | '<=' | '>' | '>=' | 'in' | 'not in';

/** The value of `where(path, value)`. */
export type WhereValue<T, P extends string> = NoInfer<Condition<ValueAt<T, P>>>;

/** The value of `where(path, operator, value)`. */
export type WhereOperand<T, P extends string, Operator extends WhereOperator> = NoInfer<
  Operator extends 'in' | 'not in' ? readonly Literal<ValueAt<T, P>>[] : Literal<ValueAt<T, P>>
>;
