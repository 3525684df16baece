declare const relation: unique symbol;

/** Exists only for the compiler. It is optional, so a plain value can be assigned to a relation. */
export interface Related<T> {
  readonly [relation]?: T;
}

/**
 * The type of a relation's field. It reads as `T`, tells `include` which fields are relations, and keeps
 * `emitDecoratorMetadata` from naming a class that may not be loaded yet. Add `| null` to `T` if there may be no
 * related document.
 *
 * @example
 * ```ts
 * import { ObjectId } from 'mongodb';
 *
 * @Entity('employees')
 * class Employee extends Model {
 *   @Field(ObjectId, { optional: true }) managerId?: ObjectId;
 *   @BelongsTo(() => Employee, 'managerId') manager?: Ref<Employee | null>;
 *   @HasMany(() => Employee, 'managerId') reports?: Ref<Employee[]>;
 * }
 * ```
 */
export type Ref<T> = (T & Related<NonNullable<T>>) | Extract<T, null>;

// `any` has every key, the mark included.
type IsMarked<V> = symbol extends keyof V ? false : typeof relation extends keyof V ? true : false;

type IsRelation<V> = IsMarked<V> extends true ? true : V extends readonly (infer Item)[] ? IsMarked<Item> : false;

/** The properties of `T` that are typed `Ref<X>`, `Ref<X[]>` or `Ref<X>[]`. */
export type RelationKeys<T> = {
  [K in keyof T]-?: true extends IsRelation<NonNullable<T[K]>> ? K : never;
}[keyof T] &
  string;

/** A relation's type without the mark and without `undefined`: `Customer`, `Customer | null` or `Order[]`. */
export type Unref<R> = R extends undefined
  ? never
  : R extends null
    ? null
    : IsMarked<R> extends true
      ? R extends Related<infer T>
        ? T
        : never
      : R extends readonly (infer Item)[]
        ? Unref<Item>[]
        : R;
