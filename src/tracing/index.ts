export { attemptSpan, commandSpan, retryChannel, transactionSpan, waitSpan } from './channels.js';
export type { AttemptEvent, CommandEvent, RetryEvent, TimedEvent, TransactionEvent, WaitEvent } from './events.js';
export { printTimelines } from './timeline.js';
