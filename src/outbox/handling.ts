import { OutboxError } from '../errors/index.js';
import { clearTimeout, now, setTimeout } from '../runtime/index.js';
import type { StoredMessage } from './storage.js';

/** One delivery of a message, from its claim until its outcome is stored. */
export class Handling {
  readonly message: StoredMessage;
  readonly startedAt = now();
  /** Made at first use, as most handlers never ask for their signal. */
  #controller: AbortController | undefined;

  constructor(message: StoredMessage) {
    this.message = message;
  }

  get signal(): AbortSignal {
    return (this.#controller ??= new AbortController()).signal;
  }

  abort(reason: unknown): void {
    (this.#controller ??= new AbortController()).abort(reason);
  }

  /** Gives the outcome of `work`, or fails without it once `timeoutMS` have passed. */
  limit(work: Promise<void>, timeoutMS: number): Promise<void> {
    if (timeoutMS === Infinity) return work;
    return new Promise((resolve, reject) => {
      const timer = setTimeout(() => {
        const error = timedOut(this.message, timeoutMS);
        reject(error);
        this.abort(error);
      }, timeoutMS).unref();
      void work.then(resolve, reject).finally(() => clearTimeout(timer));
    });
  }
}

function timedOut({ _id, topic, attempts }: StoredMessage, timeoutMS: number): OutboxError {
  const id = _id.toHexString();
  return new OutboxError(
    { reason: 'HANDLER_TIMEOUT', topic, id },
    `The handler of "${topic}" did not finish the message ${id} in ${timeoutMS} ms, so attempt ${attempts} has failed. ` +
      "Pass the message's signal to slow calls, so that they stop too, or raise timeoutMS.",
  );
}
