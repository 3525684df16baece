export { Outbox } from './outbox.js';
export type {
  ConsumeOptions,
  OutboxDelivery,
  OutboxMessage,
  OutboxWorker,
  ParkedMessage,
  ParkedOptions,
  PublishOptions,
  TopicStats,
} from './types.js';
export { advance } from './publication.js';
export { statsOf } from './stats.js';
export { outboxIn } from './storage.js';
