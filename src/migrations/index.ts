export { LOCK as MIGRATION_LOCK, RECORDS as MIGRATION_RECORDS } from './format.js';
export { loadModule, preloadCompiler } from './load-module.js';
export type {
  MigrateDownOptions,
  MigrateUpOptions,
  Migration,
  MigrationContext,
  MigrationEvent,
  MigrationStatus,
  MigratorOptions,
} from './migration.js';
export { Migrator } from './migrator.js';
export { isSourceFile } from './sources.js';
