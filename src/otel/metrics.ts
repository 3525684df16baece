import type { Attributes, Counter, Histogram, Meter, MeterProvider } from '@opentelemetry/api';
import type {
  CommandEvent,
  DeliveryEvent,
  PublishEvent,
  RetryEvent,
  TimedEvent,
  TransactionEvent,
} from '../tracing/index.js';
import { commandAttributes, errorType, messageAttributes, statusCode } from './attributes.js';

/** In seconds. The first two are what the conventions advise. */
const DATABASE_BUCKETS = [0.001, 0.005, 0.01, 0.05, 0.1, 0.5, 1, 5, 10];
const MESSAGING_BUCKETS = [0.005, 0.01, 0.025, 0.05, 0.075, 0.1, 0.25, 0.5, 0.75, 1, 2.5, 5, 7.5, 10];
const LAG_BUCKETS = [0.005, 0.025, 0.1, 0.5, 1, 5, 15, 60, 300, 900, 3600];

type Instruments = Record<'commands' | 'transactions' | 'handlers' | 'lag', Histogram> &
  Record<'retries' | 'sent' | 'consumed', Counter>;

function instrumentsOf(meter: Meter): Instruments {
  const seconds = (name: string, description: string, explicitBucketBoundaries: number[]): Histogram =>
    meter.createHistogram(name, { description, unit: 's', advice: { explicitBucketBoundaries } });
  const count = (name: string, description: string, unit: string): Counter =>
    meter.createCounter(name, { description, unit });
  return {
    commands: seconds('db.client.operation.duration', 'How long commands took.', DATABASE_BUCKETS),
    transactions: seconds(
      'tacit.transaction.duration',
      'How long transactions took, over all attempts.',
      DATABASE_BUCKETS,
    ),
    retries: count('tacit.transaction.retries', 'How often a callback ran again.', '{retry}'),
    sent: count('messaging.client.sent.messages', 'The calls of outbox.publish.', '{message}'),
    consumed: count('messaging.client.consumed.messages', 'The deliveries of outbox messages.', '{message}'),
    handlers: seconds('messaging.process.duration', 'How long outbox handlers took.', MESSAGING_BUCKETS),
    lag: seconds('tacit.outbox.lag', 'How long outbox messages waited for their first delivery.', LAG_BUCKETS),
  };
}

function secondsOf({ durationMS = 0 }: TimedEvent): number {
  return durationMS / 1000;
}

function failureOf(error: unknown): Attributes | undefined {
  return error === undefined ? undefined : { 'error.type': errorType(error) };
}

/** Turns events into measurements. */
export class Metrics {
  readonly #findProvider: () => MeterProvider;
  #latest: { readonly provider: MeterProvider; readonly instruments: Instruments } | undefined;

  constructor(findProvider: () => MeterProvider) {
    this.#findProvider = findProvider;
  }

  endCommand(event: CommandEvent): void {
    if (event.isBackground === true) return;
    const code = statusCode(event.error);
    this.#instruments.commands.record(secondsOf(event), {
      // Each size of a batch would be a series of its own.
      ...commandAttributes({ ...event, batchSize: 1 }),
      ...(code === undefined ? failureOf(event.error) : { 'error.type': code, 'db.response.status_code': code }),
    });
  }

  endTransaction(event: TransactionEvent): void {
    const { outcome, form, error } = event;
    const attributes = { 'tacit.outcome': outcome, 'tacit.transaction.form': form };
    this.#instruments.transactions.record(secondsOf(event), {
      ...attributes,
      ...(outcome !== 'committed' && failureOf(error)),
    });
  }

  retry({ reason, error }: RetryEvent): void {
    this.#instruments.retries.add(1, { 'tacit.retry.reason': reason, ...failureOf(error) });
  }

  endPublish(event: PublishEvent): void {
    this.#instruments.sent.add(1, { ...messageAttributes('send', event), ...failureOf(event.error) });
  }

  startDelivery(event: DeliveryEvent): void {
    const attributes = messageAttributes('process', event);
    this.#instruments.consumed.add(1, attributes);
    // A later attempt has also waited out its backoff, which says nothing of the workers' pace.
    if (event.attempt === 1) this.#instruments.lag.record(event.lagMS / 1000, attributes);
  }

  endDelivery(event: DeliveryEvent): void {
    this.#instruments.handlers.record(secondsOf(event), {
      ...messageAttributes('process', event),
      ...failureOf(event.error),
    });
  }

  /** Unlike a tracer, a meter of the global provider stays mute if the SDK is registered after it was made. */
  get #instruments(): Instruments {
    const provider = this.#findProvider();
    if (this.#latest?.provider !== provider)
      this.#latest = { provider, instruments: instrumentsOf(provider.getMeter('tacit-odm')) };
    return this.#latest.instruments;
  }
}
