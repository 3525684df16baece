import { warn } from '../errors.js';
import type { AmbientContext } from './ambient-context.js';

/** The process's writes, but for those that a program has deliberately put outside its transaction. */
let writes = 0;

export function noteWrite(ambient: AmbientContext): void {
  const isDeliberate = ambient.suspended !== undefined;
  if (!isDeliberate) writes++;
  for (let scope = ambient.scope; scope !== undefined; scope = scope.joined && scope.outer.scope) {
    if (!isDeliberate) scope.bypassCheck?.noteOwnWrite();
  }
}

/**
 * Notices a manual transaction that its caller never entered or fell out of. `Promise.all`, an async wrapper and a
 * `yield` all resume the caller in a context that Tacit cannot tell from any other request's. So the evidence is that
 * the handle is ended from outside, that `run` was never used, and that the process wrote elsewhere meanwhile.
 */
export class BypassCheck {
  readonly #site: Error;
  #expectedWrites = writes;
  #isSettled = false;

  constructor(site: Error) {
    this.#site = site;
  }

  noteOwnWrite(): void {
    this.#expectedWrites++;
  }

  /** A program that uses `run` knows that the transaction does not reach its code by itself. */
  noteRun(): void {
    this.#isSettled = true;
  }

  noteEnd(isCallerInside: boolean): void {
    if (this.#isSettled) return;
    this.#isSettled = true;
    if (isCallerInside || writes === this.#expectedWrites) return;
    const message =
      'A transaction was ended by code that is not inside it, and writes were made outside it while it was open. ' +
      'Those writes do not commit or roll back with it. Await beginTransaction() directly, not under Promise.all or ' +
      'Promise.race, through an async wrapper or before a yield; or make the writes inside tx.run(fn).';
    warn(message, 'NO_TRANSACTION', this.#site);
  }
}
