export { type Attempt, attemptClock } from './attempt/attempt.js';
export type { SentCommand } from './savepoint/command-log.js';
export { scopeRolledBack } from './savepoint/errors.js';
export type { AttemptOutcome } from './attempt/state.js';
export { isWriteConcernError } from './commit/answers.js';
export { noteWrite } from './entry/bypass-check.js';
export { Interruption } from './retry/interruption.js';
export { PARENT_PATIENCE_MS } from './retry/futility.js';
export { transact } from './entry/callback-form.js';
export { blockedByParent, foreignConnection, hasLabel, TRANSIENT, warn, WRITE_CONFLICT } from './errors.js';
export { currentTransaction, endAmbient } from './entry/transaction-scope.js';
export type { Transaction, TransactionState } from './transaction.js';
export type { Deployment, TransactionConnection } from './connection.js';
export { type SessionLease, SessionSource } from './session/lease.js';
export { begin } from './entry/manual-form.js';
export {
  checkDefaults,
  checkOptions,
  type Propagation,
  type TransactionDefaults,
  type TransactionOptions,
} from './options.js';
export type { TransactionKey } from './entry/transaction-key.js';
export type { UsingEntry } from './entry/using-entry.js';
export type { CommandQueue, Job } from './attempt/command-queue.js';
export { retryToVerify, markForVerification } from './retry/policy.js';
export type { TransactionRunner, CommitCheck } from './retry/runner.js';
export {
  beginCall,
  assertBeginWasAwaited,
  assertNotNative,
  bind,
  trackCall,
  context,
  defer,
  type TransactionScope,
  nearestOpen,
  outside,
  type AmbientContext,
} from './entry/ambient-context.js';
export { type Session, type SessionOptions, startSession } from './session/session.js';
export { TokenCodec } from './session/token-codec.js';
export type { AmbientSession } from './session/ambient-session.js';
export { sessionFor } from './entry/start.js';
