import { TacitError } from '../errors/index.js';
import { now } from '../runtime/index.js';
import type { AttemptEvent, CommandEvent, RetryEvent, TimedEvent, TransactionEvent, WaitEvent } from './events.js';

interface Row {
  readonly label: string;
  /** Read when the timeline is printed, by which time its end has been filled in. */
  readonly event: TimedEvent;
}

/** A long transaction keeps only this many rows from its start, and as many from its end. */
const KEPT_ROWS = 20;

/** What one transaction did, as text. It shows no field value, and so no error message. */
export class Timeline {
  readonly #transaction: TransactionEvent;
  readonly #rows: Row[] = [];
  #omitted = 0;

  constructor(transaction: TransactionEvent) {
    this.#transaction = transaction;
  }

  attempt(event: AttemptEvent): void {
    this.#add(`attempt ${event.attempt}`, event);
  }

  command(event: CommandEvent): void {
    const { operation, database, collection, batchSize } = event;
    const target = collection === undefined ? '' : ` ${database}.${collection}`;
    this.#add(`  ${operation}${target}${batchSize > 1 ? ` (${batchSize} calls)` : ''}`, event);
  }

  retry({ reason }: RetryEvent): void {
    this.#add(`retry (${reason})`, { startTime: now() });
  }

  wait(event: WaitEvent): void {
    this.#add(`wait (${event.reason})`, event);
  }

  toString(): string {
    const { transactionId, outcome, attempts, startTime, durationMS = 0, error } = this.#transaction;
    const tries = `${attempts} ${attempts === 1 ? 'attempt' : 'attempts'}`;
    const cause = error === undefined || outcome === 'committed' ? '' : `: ${nameOf(error)}`;
    const width = Math.max(...this.#rows.map(({ label }) => label.length));
    const lines = this.#rows.map(({ label, event }) => {
      const offset = `+${(event.startTime - startTime).toFixed(1)}`;
      const duration = event.durationMS === undefined ? '' : `${event.durationMS.toFixed(1)} ms`;
      const failure = event.error === undefined ? '' : nameOf(event.error);
      return `${offset.padStart(9)}  ${label.padEnd(width)}  ${duration.padStart(9)}  ${failure}`.trimEnd();
    });
    if (this.#omitted > 0) lines.splice(KEPT_ROWS, 0, `${'...'.padStart(9)}  ${this.#omitted} more`);
    const heading = `tacit: transaction ${transactionId} ${outcome} after ${durationMS.toFixed(1)} ms, ${tries}${cause}`;
    return `${[heading, ...lines].join('\n')}\n`;
  }

  #add(label: string, event: TimedEvent): void {
    if (this.#rows.push({ label, event }) <= 2 * KEPT_ROWS) return;
    this.#rows.splice(KEPT_ROWS, 1);
    this.#omitted++;
  }
}

function nameOf(error: unknown): string {
  if (error instanceof TacitError) return error.code;
  if (typeof error !== 'object' || error === null) return typeof error;
  const { codeName, name, constructor } = error as {
    codeName?: unknown;
    name?: unknown;
    constructor?: { name: string };
  };
  if (typeof codeName === 'string') return codeName;
  return error instanceof DOMException ? String(name) : (constructor?.name ?? 'object');
}
