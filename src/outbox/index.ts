export { Outbox } from './outbox.js';
export type {
  ConsumeOptions,
  OutboxDelivery,
  OutboxMessage,
  OutboxWorker,
  ParkedMessage,
  PublishOptions,
  TopicStats,
} from './types.js';
