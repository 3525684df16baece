export type { FillOptions, FromJSONOptions, ToJSONOptions } from './codec/index.js';
export { ALL_TENANTS, type Tenant } from './context/index.js';
export {
  type CloseOptions,
  type ConnectOptions,
  Database,
  DB,
  type DefaultDatabase,
  type IndexDifference,
  type SyncIndexesOptions,
  type SyncIndexesResult,
  Transactional,
} from './database/index.js';
export {
  DuplicateKeyError,
  type ErrorCode,
  InvalidStoredValueError,
  TacitError,
  ValidationError,
  type ValidationIssue,
} from './errors/index.js';
export type {
  Bucket,
  BucketOptions,
  DownloadOptions,
  FileSelector,
  FileSource,
  StoredFile,
  UploadOptions,
} from './files/index.js';
export type { IdempotencyOptions, MethodIdempotencyOptions } from './idempotency/index.js';
export type { RawCollection, RawCursor, RawFindCursor, WithinOptions } from './gateway/index.js';
export type { Migration, MigrationContext, MigrationStatus, Migrator, MigratorOptions } from './migrations/index.js';
export type { ConsumeOptions, Outbox, OutboxMessage, OutboxWorker, ParkedMessage } from './outbox/index.js';
export {
  type Filter,
  type IdOf,
  type Included,
  type Input,
  type Page,
  type Path,
  type Projection,
  type Query,
  type Scope,
  type Selected,
  type Sort,
  trusted,
  type Trusted,
  type Update,
} from './query/index.js';
export {
  type BulkOperation,
  type ChangeEvent,
  type ChangeStream,
  type DeleteOptions,
  fill,
  type FindOptions,
  Model,
  Repository,
  type UpdateOptions,
  type WatchOptions,
  type WriteOptions,
} from './repository/index.js';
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
  BelongsTo,
  BelongsToMany,
  type BelongsToOptions,
  type Converter,
  CreatedAt,
  DeletedAt,
  Embedded,
  Entity,
  Field,
  type FieldOptions,
  HasMany,
  HasOne,
  Id,
  Index,
  mapOf,
  type Ref,
  TenantId,
  type TenantIdOptions,
  UpdatedAt,
  Variant,
  Version,
} from './schema/index.js';
export type { AttemptEvent, CommandEvent, RetryEvent, TransactionEvent, WaitEvent } from './tracing/index.js';
export type {
  Propagation,
  Session,
  SessionOptions,
  Transaction,
  TransactionDefaults,
  TransactionOptions,
} from './transaction/index.js';
