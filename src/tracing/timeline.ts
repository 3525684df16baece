import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import type { AttemptEvent, CommandEvent, RetryEvent, TransactionEvent, WaitEvent } from './events.js';
import { Timeline } from './timeline-text.js';

let stopPrinting: (() => void) | undefined;

/** Prints each transaction on stderr as it ends, until the function returned is called. A second call adds nothing. */
export function printTimelines(): () => void {
  return (stopPrinting ??= startPrinting());
}

function startPrinting(): () => void {
  const open = new Map<number | undefined, Timeline>();
  const on = <Event>(name: string, handle: (event: Event) => unknown): (() => boolean) => {
    const listener = (event: unknown): void => void handle(event as Event);
    subscribe(name, listener);
    return () => unsubscribe(name, listener);
  };
  const subscriptions = [
    on<TransactionEvent>('tacit:transaction:start', (event) => open.set(event.transactionId, new Timeline(event))),
    on<AttemptEvent>('tacit:attempt:start', (event) => open.get(event.transactionId)?.attempt(event)),
    on<CommandEvent>('tacit:command:start', (event) => open.get(event.transactionId)?.command(event)),
    on<RetryEvent>('tacit:retry', (event) => open.get(event.transactionId)?.retry(event)),
    on<WaitEvent>('tacit:wait:start', (event) => open.get(event.transactionId)?.wait(event)),
    on<TransactionEvent>('tacit:transaction:end', ({ transactionId }) => {
      const timeline = open.get(transactionId);
      open.delete(transactionId);
      // One write, so that concurrent transactions do not interleave.
      if (timeline !== undefined) process.stderr.write(timeline.toString());
    }),
  ];
  return function stop() {
    for (const end of subscriptions) end();
    open.clear();
    if (stopPrinting === stop) stopPrinting = undefined;
  };
}
