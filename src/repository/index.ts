export { ModelTarget, type RepositoryOverrides } from './target/resolver.js';
export type { BulkOperation } from './write/bulk-write.js';
export { Model } from './model.js';
export type {
  AggregateOptions,
  BulkWriteOptions,
  CountOptions,
  DeleteOptions,
  FindOneOptions,
  FindOptions,
  ModifyOptions,
  RemoveOptions,
  ReplaceOptions,
  UpdateOptions,
  WriteOptions,
} from './options.js';
export { addModels, defaultConnection, modelsOf, register, soleConnection, unregister } from './target/registry.js';
export { Repository } from './repository.js';
export { createUsingEntry } from './retry-safety/using.js';
export type { ChangeEvent, ChangeStream, WatchOptions } from './watch/types.js';
export { fill } from './instance/fill.js';
export { load } from './read/load.js';
export { type Changes, changesOf, isModified, isNew, wasCreated } from './instance/changes.js';
export { fromDocument, toDocument } from './instance/documents.js';
export { increment, type IncrementOptions } from './instance/increment.js';
