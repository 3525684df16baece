export { type Attempt, attemptClock, type Fate } from './attempt/attempt.js';
export { transact } from './entry/callback-form.js';
export { blockedByParent, foreignConnection, hasLabel, TRANSIENT, warn, WRITE_CONFLICT } from './errors.js';
export { currentTransaction, endAmbient } from './entry/transaction-scope.js';
export type { Transaction, TransactionState } from './transaction.js';
export type { Deployment, Host, Running } from './connection.js';
export { type Lease, Lender } from './session/lease.js';
export { begin } from './entry/manual-form.js';
export {
  checkDefaults,
  checkOptions,
  type Propagation,
  type TransactionDefaults,
  type TransactionOptions,
} from './options.js';
export type { Participant } from './entry/using-entry.js';
export type { CommandQueue, Job } from './attempt/command-queue.js';
export { demandCheck, doomForCheck, PARENT_PATIENCE_MS } from './retry/policy.js';
export type { Run, Watcher } from './retry/runner.js';
export {
  admit,
  assertBeginWasAwaited,
  assertNotNative,
  bind,
  call,
  context,
  defer,
  type Frame,
  nearestOpen,
  outside,
  type Scope,
} from './entry/ambient-context.js';
export { type Session, type SessionOptions, startSession } from './session/session.js';
export type { SessionState } from './session/ambient-session.js';
export { sessionFor } from './entry/start.js';
