export { type Attempt, attemptClock, type Fate } from './attempt.js';
export { transact } from './callback-form.js';
export { blockedByParent, foreignConnection, hasLabel, TRANSIENT, warn, WRITE_CONFLICT } from './failures.js';
export { currentTransaction, endAmbient } from './frame.js';
export type { Transaction, TransactionState } from './handle.js';
export type { Deployment, Host, Running } from './host.js';
export { type Lease, Lender } from './lease.js';
export { begin } from './manual-form.js';
export {
  checkDefaults,
  checkOptions,
  type Propagation,
  type TransactionDefaults,
  type TransactionOptions,
} from './options.js';
export type { Participant } from './participant.js';
export type { CommandQueue, Job } from './queue.js';
export { demandCheck, doomForCheck, PARENT_PATIENCE_MS } from './retry.js';
export type { Run, Watcher } from './run.js';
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
} from './scope.js';
export { type Session, type SessionOptions, startSession } from './session.js';
export type { SessionState } from './session-state.js';
export { sessionFor } from './start.js';
