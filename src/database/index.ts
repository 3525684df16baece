export { createClient, greet } from './client.js';
export { Database } from './database.js';
export { DB, type DefaultDatabase } from './default-database.js';
export type { IndexDifference, SyncIndexesOptions, SyncIndexesResult } from './index-sync.js';
export type { AnyMongoClient, CloseOptions, ConnectOptions } from './options.js';
export { adopt, Transactional } from './transactional.js';
