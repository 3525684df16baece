export { ModelTarget } from './target/resolver.js';
export type { BulkOperation } from './write/bulk-write.js';
export { Model } from './model.js';
export type { DeleteOptions, FindOptions, UpdateOptions, WriteOptions } from './options.js';
export { addModels, defaultConnection, modelsOf, register, soleConnection, unregister } from './target/registry.js';
export { Repository } from './repository.js';
export { createUsingEntry } from './retry-safety/using.js';
export type { ChangeEvent, ChangeStream, WatchOptions } from './watch/types.js';
export { fill } from './instance/fill.js';
