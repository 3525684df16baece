import { deliverySpan } from './channels.js';
import type { DeliveryEvent } from './events.js';

type Wrapper = (run: () => Promise<void>) => Promise<void>;

const wrappers = new WeakMap<DeliveryEvent, Wrapper>();

/** For a listener of a delivery's start, which must run the handler in a context of its own. A channel cannot do that. */
export function wrapDelivery(event: DeliveryEvent, wrapper: Wrapper): void {
  wrappers.set(event, wrapper);
}

/** Runs a handler between two events. Callers ask `deliverySpan.active` first. */
export function traceDelivery(facts: Omit<DeliveryEvent, 'startTime'>, run: () => Promise<void>): Promise<void> {
  return deliverySpan.around(facts, (event) => wrappers.get(event)?.(run) ?? run());
}
