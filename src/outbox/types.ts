import type { TenantValue } from '../context/index.js';

/** A message, as plain data. */
export interface OutboxMessage<Payload = unknown> {
  /** The same in every delivery, so it can serve as an idempotency key. */
  readonly id: string;
  readonly topic: string;
  readonly payload: Payload;
  /** Which delivery this is, from 1. */
  readonly attempt: number;
}

/** What a handler is given. */
export interface OutboxDelivery<Payload = unknown> extends OutboxMessage<Payload> {
  /**
   * Aborted when this delivery no longer counts: `timeoutMS` has passed, the lease is lost, or the grace period of
   * `close()` is over. It is not enumerable, so a spread of the message leaves it out.
   */
  readonly signal: AbortSignal;
}

/** The options of `publish`. Give one at most. */
export interface PublishOptions {
  /** No worker takes the message until this long after the call, by the server's clock. */
  delayMS?: number | undefined;
  /** No worker takes the message until the server's clock reaches this time. */
  at?: Date | undefined;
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
  /** How long a handler may take. Then its signal is aborted, the attempt fails and its place is free. Default: no limit. */
  timeoutMS?: number;
  /** The databases to serve, which share `concurrency`. A handler runs in its message's. Default: the ambient one. */
  databases?: readonly string[];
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
  /** The tenant that published it, if there was one. */
  readonly tenant?: TenantValue;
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

/** How one topic stands. */
export interface TopicStats {
  readonly topic: string;
  /** The messages that are due and not yet delivered: waiting, being handled, or waiting for a retry. */
  readonly backlog: number;
  /** For how long the oldest message of the backlog has been due; 0 if there is none. */
  readonly oldestAgeMS: number;
  readonly parked: number;
  /** The messages whose `delayMS` or `at` has not yet come. */
  readonly scheduled: number;
}
