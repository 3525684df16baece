import { type Member, memberOf } from './declarations.js';
import { isDeclaredType } from './field-type.js';
import { refuseUncalled } from './invalid-model.js';
import type { BelongsToOptions, FieldOptions, IdOptions, ManagedFieldOptions, TenantIdOptions } from './options.js';
import type { Class, DeclaredType, FieldRole, MapOf, RelationSchema } from './types.js';

/** A property decorator, legacy or standard. */
export interface FieldDecorator {
  (target: object, property: string | symbol): void;
  (target: undefined, context: ClassFieldDecoratorContext): void;
}

/** The value that a field of the declared type `T` holds, which is what its `validate` function is given. */
export type ValueOf<T> = T extends StringConstructor
  ? string
  : T extends NumberConstructor
    ? number
    : T extends BooleanConstructor
      ? boolean
      : T extends BigIntConstructor
        ? bigint
        : T extends DateConstructor
          ? Date
          : T extends ObjectConstructor
            ? never
            : T extends { fromStored(stored: never): infer Value }
              ? Value
              : T extends { readonly mapOf: infer Item }
                ? Map<string, ValueOf<Item>>
                : T extends readonly (infer Item)[]
                  ? ValueOf<Item>[]
                  : T extends abstract new (...args: never[]) => infer Instance
                    ? Instance
                    : T extends () => infer Inner
                      ? ValueOf<Inner>
                      : never;

function onProperty(record: (member: Member, property: string) => void): FieldDecorator {
  return (target: unknown, context: unknown, descriptor?: unknown) => {
    const member = memberOf(target, context, descriptor);
    if (member.kind === 'field' && member.isPublicInstanceMember && typeof member.key === 'string') {
      record(member, member.key);
    } else {
      member.declarations.misplaced.push({
        member: String(member.key),
        problem: 'cannot be a field. Use a plain property: not static, #private, a symbol, an accessor or a method.',
      });
    }
  };
}

function field(role: FieldRole | undefined, args: readonly unknown[]): FieldDecorator {
  const [first, second] = args;
  // `@Field(Address)` gets undefined from a circular import, which must not pass for a bare `@Field()`.
  const typed = args.length > 1 || (args.length === 1 && (typeof first !== 'object' || isDeclaredType(first)));
  const options = ((typed ? second : first) ?? {}) as FieldOptions;
  return onProperty(({ declarations, reflected }, property) => {
    declarations.fields.push({ property, role, type: typed ? { given: first } : undefined, reflected, options });
  });
}

/**
 * Declares a stored field. It is required unless `optional`. The type may be left out only where the compiler emits
 * decorator metadata.
 *
 * @example
 * ```ts
 * @Entity('users')
 * class User extends Model {
 *   @Field(String, { unique: true }) email!: string;
 *   @Field([String]) tags: string[] = [];
 *   @Field(Date, { optional: true }) seenAt?: Date;
 * }
 * ```
 */
export function Field<T extends DeclaredType, Value = ValueOf<T>>(
  type: T,
  options?: FieldOptions<Value>,
): FieldDecorator;
export function Field(options?: FieldOptions<never>): FieldDecorator;
export function Field(...args: unknown[]): FieldDecorator {
  refuseUncalled('@Field', args);
  return field(undefined, args);
}

/**
 * Declares an `_id` that is not an ObjectId. The program supplies it, often through an initialiser.
 *
 * @example
 * ```ts
 * @Entity('countries')
 * class Country extends Model<string> {
 *   @Id(String) override _id!: string;
 * }
 * ```
 */
export function Id<T extends DeclaredType, Value = ValueOf<T>>(type: T, options?: IdOptions<Value>): FieldDecorator;
export function Id(options?: IdOptions<never>): FieldDecorator;
export function Id(...args: unknown[]): FieldDecorator {
  refuseUncalled('@Id', args);
  return field('id', args);
}

/**
 * Declares the field that says whose a document is, and confines the model to the tenant of `db.within`. Tacit sets the
 * field on insert, and nothing changes it. With no tenant a call fails with `NO_TENANT`, and with another tenant's
 * instance with `WRONG_TENANT`. The type is `String`, `Number`, `BigInt`, `ObjectId` or `UUID`.
 *
 * @example
 * ```ts
 * @Entity('projects')
 * class Project extends Model {
 *   @TenantId(String) orgId!: string;
 * }
 *
 * await DB.within({ tenant: 'acme' }, () => Project.create({}));
 * ```
 */
export function TenantId(type: DeclaredType, options?: TenantIdOptions): FieldDecorator;
export function TenantId(options?: TenantIdOptions): FieldDecorator;
export function TenantId(...args: unknown[]): FieldDecorator {
  refuseUncalled('@TenantId', args);
  return field('tenant', args);
}

function managed(decorator: string, role: FieldRole, args: readonly unknown[]): FieldDecorator {
  refuseUncalled(decorator, args);
  return field(role, [role === 'version' ? Number : Date, args[0]]);
}

/** Declares a number that every write increases, so that saving a stale instance fails with `STALE_DOCUMENT`. */
export function Version(...args: [options?: ManagedFieldOptions]): FieldDecorator {
  return managed('@Version', 'version', args);
}

/** Declares a date that is set when the document is inserted. */
export function CreatedAt(...args: [options?: ManagedFieldOptions]): FieldDecorator {
  return managed('@CreatedAt', 'createdAt', args);
}

/** Declares a date that every write sets. */
export function UpdatedAt(...args: [options?: ManagedFieldOptions]): FieldDecorator {
  return managed('@UpdatedAt', 'updatedAt', args);
}

/** Turns on soft delete: deleting sets this date, and queries and unique indexes then ignore the document. */
export function DeletedAt(...args: [options?: ManagedFieldOptions]): FieldDecorator {
  return managed('@DeletedAt', 'deletedAt', args);
}

/** The type of a `Map` with string keys, as in `@Field(mapOf(Number))`. It is stored as a subdocument. */
export function mapOf<T extends DeclaredType>(type: T): MapOf<T> {
  return { mapOf: type };
}

function relation(
  kind: RelationSchema['kind'],
  target: () => Class,
  key: string,
  options?: BelongsToOptions,
): FieldDecorator {
  const rule = options !== undefined && { options, onDelete: (Object(options) as BelongsToOptions).onDelete };
  return onProperty(({ declarations }, property) => {
    declarations.relations.push(Object.freeze({ property, kind, target, key, ...rule }));
  });
}

/**
 * Declares a relation to the document whose id is in this class's field `key`. With `onDelete`, the key is a foreign
 * key: a write that would leave it naming no document fails with `REFERENCE_VIOLATION`.
 *
 * @example
 * ```ts
 * @Entity('cards')
 * class Card extends Model {
 *   @Field(ObjectId) accountId!: ObjectId;
 *   @BelongsTo(() => Account, 'accountId', { onDelete: 'cascade' }) account?: Ref<Account>;
 * }
 * ```
 */
export function BelongsTo(target: () => Class, key: string, options?: BelongsToOptions): FieldDecorator {
  return relation('belongsTo', target, key, options);
}

/** Declares a relation to the one document whose field `key` holds this document's id. */
export function HasOne(target: () => Class, key: string): FieldDecorator {
  return relation('hasOne', target, key);
}

/** Declares a relation to the documents whose field `key` holds this document's id. */
export function HasMany(target: () => Class, key: string): FieldDecorator {
  return relation('hasMany', target, key);
}

/** Declares a relation to the documents whose ids are in this class's array field `key`. */
export function BelongsToMany(target: () => Class, key: string): FieldDecorator {
  return relation('belongsToMany', target, key);
}
