/** What a handler is given. */
export interface OutboxMessage<Payload = unknown> {
  /** The same in every delivery, so it can serve as an idempotency key. */
  readonly id: string;
  readonly topic: string;
  readonly payload: Payload;
  /** Which delivery this is, from 1. */
  readonly attempt: number;
}

/** The options of `consume`. */
export interface ConsumeOptions {
  /** Runs the handler in a transaction with the acknowledgement, so that its writes happen exactly once. */
  transactional?: boolean;
  /** How many handlers run at once. Default: 1. */
  concurrency?: number;
  /** How many deliveries a message gets before it is parked. Default: 10. */
  maxAttempts?: number;
  /** The pause after a first failure, which doubles with each further one, or a function that gives it. Default: 1,000. */
  backoffMS?: number | ((attempt: number, error: unknown) => number);
  /** How long a silent worker keeps its messages. A live one renews its leases. Default: 30,000. */
  leaseMS?: number;
  /** How often to look for expired leases, and for messages that the change stream has not announced. Default: 1,000. */
  pollIntervalMS?: number;
  /** How long a delivered message is kept. Default: a day. */
  retentionMS?: number;
}

/** A running consumer of one topic. */
export interface OutboxWorker extends AsyncDisposable {
  /**
   * Takes no more messages, and resolves when the running handlers have finished and been acknowledged. Called from one
   * of those handlers, it resolves at once.
   */
  stop(): Promise<void>;
}

/** A message that has used up its attempts. */
export interface ParkedMessage<Payload = unknown> {
  readonly id: string;
  readonly topic: string;
  readonly payload: Payload;
  readonly attempts: number;
  /** The message of the last error. */
  readonly error: string;
  readonly parkedAt: Date;
}

/** The options of `parked`. */
export interface ParkedOptions {
  /** Default: all topics. */
  topic?: string;
  /** Default: 100. */
  limit?: number;
  /** The id of the last message of the page before. */
  after?: string;
}
