import type { Link, Span, Tracer } from '@opentelemetry/api';
import { type DeliveryEvent, type PublishEvent, wrapDelivery } from '../tracing/index.js';
import type { Api } from './api.js';
import { messageAttributes } from './attributes.js';

const TRACEPARENT = /^00-([0-9a-f]{32})-([0-9a-f]{16})-([0-9a-f]{2})$/;

/**
 * Starts the spans of outbox messages. A message keeps its publisher's span in the W3C form, whichever propagators are
 * registered: those would also store baggage, which may be personal data.
 */
export class MessageSpans {
  readonly #api: Api;
  readonly #tracer: Tracer;

  constructor(api: Api, tracer: Tracer) {
    this.#api = api;
    this.#tracer = tracer;
  }

  startPublish(event: PublishEvent): Span {
    const attributes = { ...messageAttributes('send', event), 'messaging.message.id': event.messageId };
    const span = this.#tracer.startSpan(`send ${event.topic}`, { kind: this.#api.SpanKind.PRODUCER, attributes });
    const own = span.spanContext();
    if (!this.#api.isSpanContextValid(own)) return span;
    event.headers.traceparent = `00-${own.traceId}-${own.spanId}-${own.traceFlags.toString(16).padStart(2, '0')}`;
    const state = own.traceState?.serialize();
    if (state) event.headers.tracestate = state;
    return span;
  }

  /** It begins a trace of its own, since the worker's context is that of whoever called `consume`. */
  startDelivery(event: DeliveryEvent): Span {
    const { context, ROOT_CONTEXT, SpanKind, trace } = this.#api;
    const attributes = {
      ...messageAttributes('process', event),
      'messaging.message.id': event.messageId,
      'tacit.attempt.number': event.attempt,
    };
    const options = { kind: SpanKind.CONSUMER, attributes, links: this.#linksOf(event) };
    const span = this.#tracer.startSpan(`process ${event.topic}`, options, ROOT_CONTEXT);
    wrapDelivery(event, (run) => context.with(trace.setSpan(ROOT_CONTEXT, span), run));
    return span;
  }

  #linksOf({ headers: { traceparent = '', tracestate } }: DeliveryEvent): Link[] {
    const [, traceId, spanId = '', flags = ''] = TRACEPARENT.exec(traceparent) ?? [];
    if (traceId === undefined) return [];
    const traceState = tracestate === undefined ? undefined : this.#api.createTraceState(tracestate);
    return [{ context: { traceId, spanId, traceFlags: parseInt(flags, 16), traceState, isRemote: true } }];
  }
}
