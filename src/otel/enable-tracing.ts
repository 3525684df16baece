import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import type { MeterProvider, TracerProvider } from '@opentelemetry/api';
import { checkOptionNames, TacitError } from '../errors/index.js';
import type {
  AttemptEvent,
  CommandEvent,
  DeliveryEvent,
  PublishEvent,
  RetryEvent,
  TransactionEvent,
  WaitEvent,
} from '../tracing/index.js';
import { loadApi } from './api.js';
import { Metrics } from './metrics.js';
import { Spans } from './spans.js';

/** The options of {@link enableTracing}. */
export interface TracingOptions {
  /** Default: the global provider, which may be registered later. */
  tracerProvider?: TracerProvider;
  /** Default: the global provider, which may be registered later. */
  meterProvider?: MeterProvider;
  /** Puts an error's message, which may quote field values, in its span's status. Default: false. */
  errorMessages?: boolean;
}

const OPTION_NAMES = new Set(['tracerProvider', 'meterProvider', 'errorMessages']);
let disableLatest: (() => void) | undefined;

/**
 * Reports transactions, attempts, waits, commands and outbox messages as OpenTelemetry spans and metrics, and gives the
 * function that stops it. A second call replaces the first, so nothing is reported twice.
 *
 * @example
 * ```ts
 * import { enableTracing } from 'tacit-odm/otel';
 *
 * const disable = enableTracing();
 * await DB.transaction(() => Account.create({ number: 1 }));
 * disable();
 * ```
 */
export function enableTracing(options: TracingOptions = {}): () => void {
  checkOptionNames('enableTracing', options, OPTION_NAMES);
  const api = loadApi();
  const { tracerProvider = api.trace.getTracerProvider(), meterProvider, errorMessages = false } = options;
  if (typeof tracerProvider?.getTracer !== 'function' || typeof errorMessages !== 'boolean') {
    throw new TacitError(
      'INVALID_ARGUMENT',
      'enableTracing takes a TracerProvider (not a Tracer) as tracerProvider, and true or false as errorMessages.',
    );
  }
  if (meterProvider !== undefined && typeof meterProvider?.getMeter !== 'function') {
    throw new TacitError('INVALID_ARGUMENT', 'enableTracing takes a MeterProvider (not a Meter) as meterProvider.');
  }
  const metrics = new Metrics(() => meterProvider ?? api.metrics.getMeterProvider());
  const spans = new Spans(api, tracerProvider.getTracer('tacit-odm'), errorMessages);
  disableLatest?.();
  const subscriptions = [
    on<TransactionEvent>('tacit:transaction:start', (event) => spans.startTransaction(event)),
    on<TransactionEvent>('tacit:transaction:end', (event) => spans.endTransaction(event)),
    on<AttemptEvent>('tacit:attempt:start', (event) => spans.startAttempt(event)),
    on<RetryEvent>('tacit:retry', (event) => spans.retry(event)),
    on<WaitEvent>('tacit:wait:start', (event) => spans.startWait(event)),
    on<WaitEvent>('tacit:wait:end', (event) => spans.endStep(event)),
    on<CommandEvent>('tacit:command:start', (event) => spans.startCommand(event)),
    on<CommandEvent>('tacit:command:end', (event) => spans.endCommand(event)),
    on<PublishEvent>('tacit:publish:start', (event) => spans.startPublish(event)),
    on<PublishEvent>('tacit:publish:end', (event) => spans.endStep(event)),
    on<DeliveryEvent>('tacit:delivery:start', (event) => spans.startDelivery(event)),
    on<DeliveryEvent>('tacit:delivery:end', (event) => spans.endStep(event)),
    on<TransactionEvent>('tacit:transaction:end', (event) => metrics.endTransaction(event)),
    on<RetryEvent>('tacit:retry', (event) => metrics.retry(event)),
    on<CommandEvent>('tacit:command:end', (event) => metrics.endCommand(event)),
    on<PublishEvent>('tacit:publish:end', (event) => metrics.endPublish(event)),
    on<DeliveryEvent>('tacit:delivery:start', (event) => metrics.startDelivery(event)),
    on<DeliveryEvent>('tacit:delivery:end', (event) => metrics.endDelivery(event)),
  ];
  return (disableLatest = () => {
    for (const end of subscriptions.splice(0)) end();
    spans.endAll();
  });
}

function on<Event>(name: string, handle: (event: Event) => void): () => boolean {
  const listener = (event: unknown): void => handle(event as Event);
  subscribe(name, listener);
  return () => unsubscribe(name, listener);
}
