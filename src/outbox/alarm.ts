import { clearTimeout, now, setTimeout } from '../runtime/index.js';

export const LONGEST_TIMER_MS = 2 ** 31 - 1;

/** What one loop sleeps on. Calls that come while the loop is busy are kept, and count as one. */
export class Alarm {
  #dueAt = Infinity;
  #timer: NodeJS.Timeout | undefined;
  #wake: (() => void) | undefined;

  /** Ends the present or the next wait, `afterMS` from now at the latest. */
  ring(afterMS = 0): void {
    const dueAt = now() + afterMS;
    if (dueAt >= this.#dueAt) return;
    this.#dueAt = dueAt;
    this.#arm();
  }

  wait(atMostMS = Infinity): Promise<void> {
    this.#dueAt = Math.min(this.#dueAt, now() + atMostMS);
    return new Promise((resolve) => {
      this.#wake = resolve;
      this.#arm();
    });
  }

  #arm(): void {
    if (this.#wake === undefined || this.#dueAt === Infinity) return;
    clearTimeout(this.#timer);
    const left = this.#dueAt - now();
    if (left > 0) this.#timer = setTimeout(() => this.#fire(), Math.min(Math.ceil(left), LONGEST_TIMER_MS));
    else this.#fire();
  }

  #fire(): void {
    this.#wake?.();
    this.#wake = undefined;
    this.#dueAt = Infinity;
  }
}
