import { TacitError } from './tacit-error.js';

const CODES = {
  LEASE_LOST: 'STALE_DOCUMENT',
  MESSAGE_PARKED: 'RETRIES_EXHAUSTED',
  HANDLER_TIMEOUT: 'HANDLER_TIMEOUT',
} as const;

/**
 * What an outbox worker tells `onError` about a message. Match on `reason`: a lost lease has the `code`
 * `STALE_DOCUMENT` and a parked message `RETRIES_EXHAUSTED`, which a handler's own errors may have too.
 *
 * @example
 * ```ts
 * import { OutboxError } from 'tacit-odm';
 *
 * await DB.connect(uri, {
 *   onError(error) {
 *     if (error instanceof OutboxError && error.reason === 'MESSAGE_PARKED') console.error(error.topic, error.messageId);
 *   },
 * });
 * ```
 */
export class OutboxError extends TacitError {
  readonly reason: 'LEASE_LOST' | 'MESSAGE_PARKED' | 'HANDLER_TIMEOUT';
  readonly topic: string;
  /** Undefined if the error is about several messages, or those that a dead worker left. */
  readonly messageId: string | undefined;

  /** @internal */
  constructor(
    { reason, topic, id }: { reason: keyof typeof CODES; topic: string; id: string | undefined },
    message: string,
    cause?: unknown,
  ) {
    super(CODES[reason], message, { cause });
    this.reason = reason;
    this.topic = topic;
    this.messageId = id;
  }
}
