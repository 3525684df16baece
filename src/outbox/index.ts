export { Outbox } from './outbox.js';
export type { ConsumeOptions, OutboxMessage, OutboxWorker, ParkedMessage } from './types.js';
