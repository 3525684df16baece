export { ModelTarget } from './binding.js';
export type { BulkOperation } from './bulk-write.js';
export { Model } from './model.js';
export type { DeleteOptions, FindOptions, UpdateOptions, WriteOptions } from './options.js';
export { defaultConnection, modelsOf, register, soleConnection, unregister } from './registry.js';
export { Repository } from './repository.js';
export { enlist } from './using.js';
export type { ChangeEvent, ChangeStream, WatchOptions } from './watch-types.js';
