import type { MongoClient } from 'mongodb';
import type { SessionSource } from './session/lease.js';
import type { TransactionDefaults } from './options.js';
import type { TransactionRunner } from './retry/runner.js';

/** What the server said of itself when the connection was made. */
export interface Deployment {
  readonly kind: 'replicaSet' | 'sharded' | 'standalone';
  readonly setName: string;
  readonly hosts: readonly string[];
  readonly primary: string | undefined;
  readonly wireVersion: number;
}

/** A connection, as far as its transactions and sessions need it. */
export interface TransactionConnection {
  readonly client: MongoClient;
  readonly deployment: Deployment;
  readonly defaults: TransactionDefaults | undefined;
  readonly sessionSource: SessionSource;
  readonly running: Set<TransactionRunner>;
  /** What `close()` must end once the transactions have. */
  readonly resources: Set<() => Promise<void>>;
  /** Whether every first attempt is rolled back, which shows up code that is unsafe to retry. */
  readonly strictMode: boolean;
  /** Throws if the connection takes no more work. While it is closing, only `nested` work may start. */
  assertAccepting(nested: boolean): void;
  /** Takes an error that has no caller to go to. */
  report(error: unknown): void;
}
