import type { CreateIndexesOptions, IndexDirection } from 'mongodb';
import type { Bound, OnDelete, Validator } from './types.js';

type ItemOf<Value> = Value extends readonly (infer Item)[]
  ? ItemOf<Item>
  : Value extends ReadonlyMap<string, infer Item>
    ? ItemOf<Item>
    : Value;

/** The options of `@Field`. */
export interface FieldOptions<Value = unknown> {
  /** The field may be absent. Without this it is required. */
  readonly optional?: boolean;
  /** The field may be `null`. */
  readonly nullable?: boolean;
  /** No two documents may have the same value. Documents without a value, and deleted ones, do not count. */
  readonly unique?: boolean;
  /** Indexes the field: `true` for ascending, or a direction such as `-1` or `'text'`. */
  readonly index?: boolean | IndexDirection;
  /** The name in the stored document, where it differs from the property's. */
  readonly name?: string;
  /** The allowed values: a list or a TypeScript enum. */
  readonly enum?: readonly (string | number | bigint)[] | Readonly<Record<string, string | number>>;
  readonly min?: Bound;
  readonly max?: Bound;
  /** The least length of a string, array or buffer, or size of a map. */
  readonly minLength?: number;
  /** The greatest length of a string, array or buffer, or size of a map. */
  readonly maxLength?: number;
  readonly match?: RegExp;
  /** Takes the white space off both ends of text, on every way in and in filters. */
  readonly trim?: boolean;
  /** Turns text into lower case, on every way in and in filters. */
  readonly lowercase?: boolean;
  /** Turns text into upper case, on every way in and in filters. */
  readonly uppercase?: boolean;
  /**
   * Changes each value once, on every way in and in filters: after the cast and the three options above, and before
   * the rules. In an array or a map it gets each item. It never gets null, and refuses a value by throwing.
   */
  readonly set?: (value: ItemOf<Value>) => unknown;
  /** A function, or any Standard Schema. */
  readonly validate?: Validator<Value>;
  /** Leaves the field out of JSON, and its value out of error messages. */
  readonly hidden?: boolean;
}

/** The options of `@Id`. */
export type IdOptions<Value = unknown> = Omit<FieldOptions<Value>, 'optional' | 'nullable' | 'unique' | 'name'>;

/** The options of `@Version`, `@CreatedAt`, `@UpdatedAt` and `@DeletedAt`. */
export type ManagedFieldOptions = Pick<FieldOptions, 'name' | 'index' | 'hidden'>;

/** The options of `@TenantId`. With `unique`, each tenant has one document at most. */
export type TenantIdOptions = Pick<FieldOptions, 'name' | 'index' | 'unique' | 'hidden'>;

/** The options of `@BelongsTo`. */
export interface BelongsToOptions {
  /**
   * Makes the key a foreign key. Deleting the parent then deletes its children (`cascade`), is refused while it has any
   * (`restrict`), or clears their keys (`nullify`).
   */
  readonly onDelete?: OnDelete;
}

/** The options of `@Entity`. */
export interface EntityOptions {
  /** The property paths of the collection's shard key, as a list or a key document such as `{ region: 1 }`. */
  readonly shardKey?: readonly string[] | Readonly<Record<string, 1 | 'hashed'>>;
  /** The field that tells variants apart, which may be a declared one. The default is `__t`. */
  readonly typeKey?: string;
  /** Creates the collection as a time series. `timeField` and `metaField` name properties. */
  readonly timeseries?: {
    readonly timeField: string;
    readonly metaField?: string;
    readonly granularity?: 'seconds' | 'minutes' | 'hours';
    readonly bucketMaxSpanSeconds?: number;
    readonly bucketRoundingSeconds?: number;
  };
  /** How long a time series keeps a document. */
  readonly expireAfterSeconds?: number;
  /** Creates the collection as a capped one, which drops its oldest documents beyond `size` bytes or `max` documents. */
  readonly capped?: number | { readonly size: number; readonly max?: number };
}

/** The options of `@Embedded`. */
export interface EmbeddedOptions {
  /** The field that tells variants apart, which may be a declared one. The default is `__t`. */
  readonly typeKey?: string;
}

/** The keys of `@Index`: property paths with their directions. */
export type IndexKeys = Readonly<Record<string, IndexDirection>>;

/** The options of `@Index`: the driver's, with property paths wherever they name a field. */
export type IndexOptions = Pick<
  CreateIndexesOptions,
  | 'name'
  | 'unique'
  | 'sparse'
  | 'partialFilterExpression'
  | 'expireAfterSeconds'
  | 'collation'
  | 'hidden'
  | 'weights'
  | 'default_language'
  | 'language_override'
  | 'textIndexVersion'
  | '2dsphereIndexVersion'
  | 'bits'
  | 'min'
  | 'max'
  | 'wildcardProjection'
  | 'storageEngine'
>;
