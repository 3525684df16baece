/** Published twice, as the same object: on `tacit:<kind>:start`, and on `tacit:<kind>:end` with the rest filled in. */
export interface TimedEvent {
  /** From `performance.now()`. */
  readonly startTime: number;
  durationMS?: number;
  error?: unknown;
}

/** `tacit:transaction`: from the call to the final outcome, over all attempts. */
export interface TransactionEvent extends TimedEvent {
  /** Counts up within the process. */
  readonly transactionId: number;
  readonly form: 'callback' | 'manual';
  outcome?: 'committed' | 'aborted' | 'unknown';
  attempts?: number;
}

/** `tacit:attempt`: one run of a transaction. */
export interface AttemptEvent extends TimedEvent {
  readonly transactionId: number;
  readonly attempt: number;
  outcome?: 'committed' | 'aborted' | 'unknown';
}

/** `tacit:wait`: a pause before an attempt. */
export interface WaitEvent extends TimedEvent {
  readonly transactionId: number;
  readonly reason: 'backoff' | 'turn';
}

/** `tacit:command`: one call of the driver. It holds no filter and no document. */
export interface CommandEvent extends TimedEvent {
  /** The driver's method, such as `updateOne`, or `getMore`, `commitTransaction` or `abortTransaction`. */
  readonly operation: string;
  readonly database: string;
  readonly collection: string | undefined;
  /** The primary's `host:port` when the connection was made. */
  readonly address: string | undefined;
  /** How many calls share the command. */
  readonly batchSize: number;
  readonly transactionId: number | undefined;
  readonly attempt: number | undefined;
  /** Set for an outbox worker's own polls, claims and acknowledgements. */
  readonly isBackground?: boolean;
}

/** `tacit:publish`: one call of `outbox.publish`. It holds no payload. */
export interface PublishEvent extends TimedEvent {
  readonly topic: string;
  readonly messageId: string;
  readonly database: string;
  /** What a listener of the start puts here is stored with the message, such as a trace's context. */
  readonly headers: Record<string, string>;
}

/** `tacit:delivery`: one attempt at an outbox message, until its handler ends or times out. It holds no payload. */
export interface DeliveryEvent extends TimedEvent {
  readonly topic: string;
  readonly messageId: string;
  readonly database: string;
  readonly attempt: number;
  /** The time from when the message was published, or fell due, to this attempt's claim. */
  readonly lagMS: number;
  readonly headers: Readonly<Record<string, string>>;
}

/** `tacit:retry`, published once: an attempt was rolled back and the callback will run again. */
export interface RetryEvent {
  readonly transactionId: number;
  /** The attempt that was rolled back. */
  readonly attempt: number;
  /** `transient` counts against `retries`, and so does each `turn` after the first 50. */
  readonly reason: 'transient' | 'turn' | 'check' | 'sync';
  readonly error: unknown;
}
