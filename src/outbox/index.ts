export { Outbox } from './outbox.js';
export type { ConsumeOptions, OutboxMessage, OutboxWorker, ParkedMessage, ParkedOptions } from './types.js';
