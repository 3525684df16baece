import { type Channel, channel } from 'node:diagnostics_channel';
import { now } from '../runtime/index.js';
import type {
  AttemptEvent,
  CommandEvent,
  DeliveryEvent,
  PublishEvent,
  TimedEvent,
  TransactionEvent,
  WaitEvent,
} from './events.js';

/** A pair of channels. Callers ask `active` first, so that nothing is allocated while nobody listens. */
class Span<Event extends TimedEvent> {
  readonly #start: Channel;
  readonly #end: Channel;

  constructor(kind: string) {
    this.#start = channel(`tacit:${kind}:start`);
    this.#end = channel(`tacit:${kind}:end`);
  }

  get active(): boolean {
    return this.#start.hasSubscribers || this.#end.hasSubscribers;
  }

  start(facts: Omit<Event, 'startTime'>): Event {
    const event = { ...facts, startTime: now() } as Event;
    this.#start.publish(event);
    return event;
  }

  end(event: Event, result?: Partial<Event>): void {
    Object.assign(event, result);
    event.durationMS = now() - event.startTime;
    this.#end.publish(event);
  }

  async around<Result>(facts: Omit<Event, 'startTime'>, work: (event: Event) => Promise<Result>): Promise<Result> {
    const event = this.start(facts);
    try {
      return await work(event);
    } catch (error) {
      event.error = error;
      throw error;
    } finally {
      this.end(event);
    }
  }
}

export const transactionSpan = new Span<TransactionEvent>('transaction');
export const attemptSpan = new Span<AttemptEvent>('attempt');
export const waitSpan = new Span<WaitEvent>('wait');
export const commandSpan = new Span<CommandEvent>('command');
export const publishSpan = new Span<PublishEvent>('publish');
export const deliverySpan = new Span<DeliveryEvent>('delivery');
export const retryChannel = channel('tacit:retry');
