import type { CreateCollectionOptions, CreateIndexesOptions, IndexDirection } from 'mongodb';

/** A model class. Loading calls its constructor with no arguments. */
export type Class<T = object> = new () => T;

/** The result of {@link mapOf}. */
export interface MapOf<T = DeclaredType> {
  readonly mapOf: T;
}

/** A field's type as `@Field` takes it: `String`, `[Date]`, `mapOf(Number)`, `() => Address`, a converter. */
export type DeclaredType =
  | BigIntConstructor
  | (abstract new (...args: never[]) => unknown)
  | (() => unknown)
  | readonly DeclaredType[]
  | { readonly mapOf: DeclaredType }
  | Converter;

/**
 * Stores a value of the program's own type as a BSON value.
 *
 * @example
 * ```ts
 * const url: Converter<URL, string> = {
 *   storedAs: String,
 *   toStored: (value) => value.href,
 *   fromStored: (stored) => new URL(stored),
 * };
 * ```
 */
export interface Converter<Value = unknown, Stored = unknown> {
  /** The type of the stored form. With it, stored values and JSON are cast and checked before `fromStored`. */
  readonly storedAs?: DeclaredType;
  toStored(value: Value): Stored;
  fromStored(stored: Stored): Value;
}

export type ScalarKind =
  'string' | 'number' | 'boolean' | 'date' | 'bigint' | 'objectId' | 'decimal' | 'uuid' | 'buffer';

export type FieldType =
  | { readonly kind: ScalarKind }
  | { readonly kind: 'object' }
  | { readonly kind: 'array'; readonly of: FieldType }
  | { readonly kind: 'map'; readonly of: FieldType }
  // `schema` is a getter, so that classes may refer to themselves and to each other.
  | { readonly kind: 'embedded'; readonly schema: ClassSchema; readonly target?: Class }
  | { readonly kind: 'custom'; readonly converter: Converter; readonly storedAs?: FieldType };

/** The part of the Standard Schema interface (zod, valibot, ArkType) that validation uses. */
interface StandardSchema {
  readonly '~standard': { readonly validate: (value: unknown) => StandardResult | Promise<StandardResult> };
}

export interface StandardResult {
  readonly issues?:
    | readonly {
        readonly message: string;
        readonly path?: readonly (PropertyKey | { readonly key: PropertyKey })[] | undefined;
      }[]
    | undefined;
}

/**
 * A function refuses a value by returning `false` or a message, or by throwing. It may be async. Its `this` is the
 * instance that holds the value, and undefined in an update, which has no instance.
 */
// eslint-disable-next-line @typescript-eslint/no-explicit-any -- a decorator's options cannot name their class
export type Validator<Value = unknown> = ((this: any, value: Value) => unknown) | StandardSchema;

export type Bound = number | bigint | Date;

/** `set`, `enum`, `min`, `max` and `match` bind each item of an array or map; the others bind the field's whole value. */
export interface FieldRules {
  /** The options `trim`, `lowercase`, `uppercase` and `set` as one function. */
  readonly set?: (value: never) => unknown;
  readonly enum?: readonly unknown[];
  readonly min?: Bound;
  readonly max?: Bound;
  readonly match?: RegExp;
  readonly minLength?: number;
  readonly maxLength?: number;
  readonly validate?: Validator;
}

/** What Tacit itself uses a field for. */
export type FieldRole = 'id' | 'version' | 'createdAt' | 'updatedAt' | 'deletedAt' | 'tenant';

export interface FieldSchema {
  readonly property: string;
  /** The name in the stored document. */
  readonly stored: string;
  readonly type: FieldType;
  readonly optional: boolean;
  readonly nullable: boolean;
  readonly hidden: boolean;
  readonly role: FieldRole | undefined;
  readonly rules: FieldRules;
}

/** What entities and embedded classes share. */
export interface ClassSchema {
  readonly target: Class;
  readonly name: string;
  readonly fields: readonly FieldSchema[];
  readonly byProperty: ReadonlyMap<string, FieldSchema>;
  readonly byStored: ReadonlyMap<string, FieldSchema>;
  readonly relations: ReadonlyMap<string, RelationSchema>;
  /** Set where this is the type of an embedded class with variants, and has the fields of all: that class first. */
  readonly members?: readonly FamilyMember[];
}

/** An embedded class that has variants, or is one. */
export interface FamilyMember extends ClassSchema {
  readonly typeKey: string;
  readonly variant: string | undefined;
}

export interface RelationSchema {
  readonly property: string;
  readonly kind: 'belongsTo' | 'hasOne' | 'hasMany' | 'belongsToMany';
  readonly target: () => Class;
  /** The property that holds the id: the owner's for `belongsTo` and `belongsToMany`, else the target's. */
  readonly key: string;
  /** Set for a foreign key, which Tacit keeps from naming a document that is gone. */
  readonly onDelete?: OnDelete | undefined;
  /** As the decorator got them, unchecked. */
  readonly options?: unknown;
}

export type OnDelete = 'cascade' | 'restrict' | 'nullify';

/** An index as the server gets it: stored names, with soft-delete and variant conditions applied. */
export interface IndexSchema {
  readonly key: Readonly<Record<string, IndexDirection>>;
  readonly options: Readonly<CreateIndexesOptions>;
}

export type HookName =
  | `${'before' | 'after'}${'Save' | 'Create' | 'Update' | 'Delete'}`
  | 'afterValidate'
  | 'afterLoad'
  | 'afterCommit'
  | 'afterRollback';

export interface EntitySchema extends ClassSchema {
  readonly collection: string;
  /** Set for a capped collection or a time series. */
  readonly creation: Readonly<CreateCollectionOptions> | undefined;
  readonly id: FieldSchema;
  readonly version: FieldSchema | undefined;
  readonly createdAt: FieldSchema | undefined;
  readonly updatedAt: FieldSchema | undefined;
  readonly deletedAt: FieldSchema | undefined;
  readonly tenant: FieldSchema | undefined;
  /** Stored paths that instance writes add to their filter. */
  readonly shardKey: readonly string[];
  /** A variant has its parent's and its own. A parent does not have its variants': see `variantsOf`. */
  readonly indexes: readonly IndexSchema[];
  /** Method names in calling order, a parent's first. */
  readonly hooks: Readonly<Record<HookName, readonly (string | symbol)[]>>;
  /** The class that declared the collection: this one, unless it is a variant. */
  readonly root: EntitySchema;
  /** The stored field that tells variants apart. */
  readonly typeKey: string;
  /** This class's value under `typeKey`; undefined for a root. */
  readonly variant: string | undefined;
}
