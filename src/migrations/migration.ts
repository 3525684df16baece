import type { TransactionDefaults } from '../transaction/index.js';

/** What a migration is handed besides the database. */
export interface MigrationContext {
  /** Aborted when the run is cancelled or has lost its lock. Outside a transaction, check it between batches. */
  readonly signal: AbortSignal;
}

/** One change to a database. A file exports these members, and is itself the `name`. */
export interface Migration<Db> {
  /** Its key in the record of what has been applied, so it must never change. */
  readonly name: string;
  readonly up: (db: Db, context: MigrationContext) => unknown;
  /** Undoes `up`. Without it the migration cannot be reverted. */
  readonly down?: (db: Db, context: MigrationContext) => unknown;
  /** `false` opts out, for index builds and large batches; an object gives the transaction's options. Default: true. */
  readonly transaction?: boolean | TransactionDefaults;
}

/** Where one migration stands. */
export interface MigrationStatus {
  name: string;
  /**
   * `running` and `interrupted` are for a migration with no transaction that has begun and not ended. `missing` has a
   * record, but is not in the folder or list.
   */
  state: 'applied' | 'pending' | 'running' | 'interrupted' | 'missing';
  /** Whether it is pending though a later one has been applied, as after a merge. */
  outOfOrder: boolean;
  /** By the server's clock. */
  appliedAt: Date | undefined;
}

/** A step of a run. `restarted` takes the place of `started` for a migration that was interrupted. */
export type MigrationEvent =
  | { type: 'waiting'; holder: string }
  | { type: 'started' | 'restarted' | 'finished'; name: string; direction: 'up' | 'down' };

/** The options of `db.migrations`. */
export interface MigratorOptions<Db> {
  /** A folder, whose files run in the order of their names, or a list in its order. Default: `migrations`. */
  from?: string | URL | readonly Migration<Db>[];
  /** How long to wait for another run to release the lock. Default: 600,000. */
  lockTimeoutMS?: number;
  /** How long this run's lock outlasts it if it crashes. Default: 10,000. */
  leaseMS?: number;
  onProgress?: (event: MigrationEvent) => void;
}

/** The options of `up`. */
export interface MigrateUpOptions {
  /** The last migration to apply. Default: all. */
  to?: string;
  /** Cancels the run, and rolls back the migration that is in a transaction. */
  signal?: AbortSignal;
}

/** The options of `down`. */
export interface MigrateDownOptions {
  /** How many to revert, the last applied first; `Infinity` for all. Default: 1. */
  steps?: number;
  /** Instead of `steps`: reverts those applied after this one, which stays. */
  to?: string;
  /** Cancels the run, and rolls back the migration that is in a transaction. */
  signal?: AbortSignal;
}
