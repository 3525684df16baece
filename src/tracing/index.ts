export {
  attemptSpan,
  commandSpan,
  deliverySpan,
  publishSpan,
  retryChannel,
  transactionSpan,
  waitSpan,
} from './channels.js';
export { traceDelivery, wrapDelivery } from './delivery.js';
export type {
  AttemptEvent,
  CommandEvent,
  DeliveryEvent,
  PublishEvent,
  RetryEvent,
  TimedEvent,
  TransactionEvent,
  WaitEvent,
} from './events.js';
export { printTimelines } from './timeline.js';
