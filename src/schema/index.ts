export { Embedded, Entity, Index, Variant } from './class-decorators.js';
export { classSchemaOf } from './class-lookup.js';
export { embeddedRootOf, markOf, variantNameOf } from './declarations.js';
export { classesWithForeignKeys, classesWithTenant, replacementOf } from './declared-entities.js';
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
  TenantId,
  UpdatedAt,
  Version,
} from './field-decorators.js';
export { holdsHidden, someField } from './field-search.js';
export { isLegalName } from './field-schema.js';
export { itemTypeOf, sameType } from './field-type.js';
export {
  AfterCommit,
  AfterCreate,
  AfterDelete,
  AfterLoad,
  AfterRollback,
  AfterSave,
  AfterUpdate,
  AfterValidate,
  BeforeCreate,
  BeforeDelete,
  BeforeSave,
  BeforeUpdate,
} from './hook-decorators.js';
export type * from './options.js';
export type { Ref, RelationKeys, Unref } from './ref.js';
export { schemaOf, variantsOf } from './schema-of.js';
export { defaultToJSON, setSerializer } from './serializer.js';
export type * from './types.js';
export { waitsForRemoval } from './foreign-key.js';
