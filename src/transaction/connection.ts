import type { MongoClient } from 'mongodb';
import type { SessionSource } from './session/lease.js';
import type { TransactionDefaults } from './options.js';

/** What the server said of itself when the connection was made. */
export interface Deployment {
  readonly kind: 'replicaSet' | 'sharded' | 'standalone';
  readonly setName: string;
  readonly hosts: readonly string[];
  readonly primary: string | undefined;
}

/** A transaction that has not ended, as whoever may have to end it sees it. */
export interface Running {
  /** Whether it may still commit by itself. */
  readonly isActive: boolean;
  /** Resolves when it has ended and its callbacks have run. */
  readonly finished: Promise<void>;
  interrupt(error: unknown): Promise<void>;
}

/** A connection, as far as its transactions and sessions need it. */
export interface TransactionConnection {
  readonly client: MongoClient;
  readonly deployment: Deployment;
  readonly defaults: TransactionDefaults | undefined;
  readonly sessionSource: SessionSource;
  readonly running: Set<Running>;
  /** What `close()` must end once the transactions have. */
  readonly resources: Set<() => Promise<void>>;
  /** Whether every callback is run once for nothing first, which shows up code that is unsafe to retry. */
  readonly strictMode: boolean;
  /** Throws if the connection takes no more work. While it is closing, only `nested` work may start. */
  assertAccepting(nested: boolean): void;
  /** Takes an error that has no caller to go to. */
  report(error: unknown): void;
}
