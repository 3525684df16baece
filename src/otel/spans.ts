import type { Attributes, Context, Span, Tracer } from '@opentelemetry/api';
import { messageOf } from '../errors/index.js';
import type {
  AttemptEvent,
  CommandEvent,
  DeliveryEvent,
  PublishEvent,
  RetryEvent,
  TimedEvent,
  TransactionEvent,
  WaitEvent,
} from '../tracing/index.js';
import type { Api } from './api.js';
import { commandAttributes, commandName, errorSummary, errorType, statusCode } from './attributes.js';
import { MessageSpans } from './message-spans.js';

interface Parent {
  readonly span: Span;
  /** The context in which its children start. */
  readonly inside: Context;
}

interface OpenTransaction extends Parent {
  attempt?: Parent & { readonly event: AttemptEvent };
}

/**
 * Turns events into spans. Inside a transaction the parent comes from the event's ids and not from the active context,
 * since a queued command is sent from the context of whichever call came first.
 */
export class Spans {
  readonly #api: Api;
  readonly #tracer: Tracer;
  readonly #messages: MessageSpans;
  readonly #showsMessages: boolean;
  readonly #transactions = new Map<number | undefined, OpenTransaction>();
  readonly #steps = new Map<TimedEvent, Span>();

  constructor(api: Api, tracer: Tracer, showsMessages: boolean) {
    this.#api = api;
    this.#tracer = tracer;
    this.#messages = new MessageSpans(api, tracer);
    this.#showsMessages = showsMessages;
  }

  startTransaction({ transactionId, form }: TransactionEvent): void {
    const attributes = { 'tacit.transaction.form': form };
    this.#transactions.set(
      transactionId,
      this.#startParent('tacit.transaction', attributes, this.#api.context.active()),
    );
  }

  endTransaction({ transactionId, outcome, attempts, error }: TransactionEvent): void {
    const transaction = this.#transactions.get(transactionId);
    if (transaction === undefined) return;
    this.#transactions.delete(transactionId);
    this.#endAttempt(transaction);
    transaction.span.setAttributes({ 'tacit.outcome': outcome, 'tacit.transaction.attempts': attempts });
    this.#end(transaction.span, outcome === 'committed' ? undefined : error);
  }

  startAttempt(event: AttemptEvent): void {
    const transaction = this.#transactions.get(event.transactionId);
    if (transaction === undefined) return;
    const attributes = { 'tacit.attempt.number': event.attempt };
    transaction.attempt = { ...this.#startParent('tacit.attempt', attributes, transaction.inside), event };
  }

  retry({ transactionId, attempt, reason, error }: RetryEvent): void {
    const transaction = this.#transactions.get(transactionId);
    if (transaction === undefined) return;
    this.#endAttempt(transaction, reason);
    transaction.span.addEvent('tacit.retry', {
      'tacit.attempt.number': attempt,
      'tacit.retry.reason': reason,
      'error.type': errorType(error),
    });
  }

  startWait(event: WaitEvent): void {
    const transaction = this.#transactions.get(event.transactionId);
    if (transaction === undefined) return;
    const attributes = { 'tacit.wait.reason': event.reason };
    this.#steps.set(event, this.#tracer.startSpan('tacit.wait', { attributes }, transaction.inside));
  }

  startPublish(event: PublishEvent): void {
    this.#steps.set(event, this.#messages.startPublish(event));
  }

  startDelivery(event: DeliveryEvent): void {
    this.#steps.set(event, this.#messages.startDelivery(event));
  }

  endStep(event: WaitEvent | PublishEvent | DeliveryEvent): void {
    const span = this.#steps.get(event);
    if (span === undefined) return;
    this.#steps.delete(event);
    this.#end(span, event.error);
  }

  startCommand(event: CommandEvent): void {
    if (event.isBackground === true) return;
    const transaction = this.#transactions.get(event.transactionId);
    const parent = (transaction?.attempt ?? transaction)?.inside ?? this.#api.context.active();
    const options = { kind: this.#api.SpanKind.CLIENT, attributes: commandAttributes(event) };
    this.#steps.set(event, this.#tracer.startSpan(commandName(event), options, parent));
  }

  endCommand(event: CommandEvent): void {
    const span = this.#steps.get(event);
    if (span === undefined) return;
    this.#steps.delete(event);
    const code = statusCode(event.error);
    if (code !== undefined) span.setAttribute('db.response.status_code', code);
    this.#end(span, event.error, code);
  }

  /** Ends the spans whose own end will not be heard. */
  endAll(): void {
    const parents = [...this.#transactions.values()].flatMap(({ attempt, span }) => [attempt?.span, span]);
    for (const span of [...this.#steps.values(), ...parents]) span?.setAttribute('tacit.unfinished', true).end();
    this.#steps.clear();
    this.#transactions.clear();
  }

  #startParent(name: string, attributes: Attributes, context: Context): Parent {
    const span = this.#tracer.startSpan(name, { attributes }, context);
    return { span, inside: this.#api.trace.setSpan(context, span) };
  }

  /** Not at the attempt's own end event, which comes before its `abortTransaction` and before the decision to retry. */
  #endAttempt(transaction: OpenTransaction, reason?: RetryEvent['reason']): void {
    if (transaction.attempt === undefined) return;
    const { span, event } = transaction.attempt;
    transaction.attempt = undefined;
    span.setAttribute('tacit.outcome', event.outcome ?? 'unknown');
    if (reason !== undefined) span.setAttribute('tacit.retry.reason', reason);
    // A rerun of Tacit's own making is no failure.
    this.#end(span, reason === undefined || reason === 'transient' ? event.error : undefined);
  }

  #end(span: Span, error: unknown, type?: string): void {
    if (error !== undefined) {
      span.setAttribute('error.type', type ?? errorType(error));
      const message = this.#showsMessages ? messageOf(error) : errorSummary(error);
      span.setStatus({ code: this.#api.SpanStatusCode.ERROR, message });
    }
    span.end();
  }
}
