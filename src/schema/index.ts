export { Embedded, Entity, Index, Variant, type ModelDecorator } from './class-decorators.js';
export { classSchemaOf } from './class-lookup.js';
export {
  BelongsTo,
  BelongsToMany,
  CreatedAt,
  DeletedAt,
  Field,
  HasMany,
  HasOne,
  Id,
  mapOf,
  UpdatedAt,
  Version,
  type FieldDecorator,
  type ValueOf,
} from './field-decorators.js';
export { itemTypeOf } from './field-type.js';
export {
  AfterCommit,
  AfterCreate,
  AfterDelete,
  AfterLoad,
  AfterRollback,
  AfterSave,
  AfterUpdate,
  BeforeCreate,
  BeforeDelete,
  BeforeSave,
  BeforeUpdate,
  type HookDecorator,
  type HookMethodDecorator,
} from './hook-decorators.js';
export type {
  EntityOptions,
  FieldOptions,
  IdOptions,
  IndexKeys,
  IndexOptions,
  ManagedFieldOptions,
} from './options.js';
export type { Ref, Related, RelationKeys, Unref } from './ref.js';
export { schemaOf, variantsOf } from './schema-of.js';
export { defaultToJSON, setSerializer } from './serializer.js';
export type * from './types.js';
