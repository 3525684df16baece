import { OutboxError } from '../errors/index.js';
import { clearTimeout, now, setTimeout } from '../runtime/index.js';
import type { StoredMessage } from './storage.js';

/** One delivery of a message, from its claim until its outcome is stored. */
export class Handling {
  readonly message: StoredMessage;
  readonly startedAt = now();
  /** Whether a transactional handler has returned and its acknowledgement is written, so that the commit is next. */
  isCommitting = false;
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
        const error = timedOut(this, timeoutMS);
        reject(error);
        this.abort(error);
      }, timeoutMS).unref();
      void work.then(resolve, reject).finally(() => clearTimeout(timer));
    });
  }
}

/** The limit cannot take back a commit that has been sent. */
function timedOut({ message: { _id, topic, attempts }, isCommitting }: Handling, timeoutMS: number): OutboxError {
  const id = _id.toHexString();
  const text = isCommitting
    ? `The handler of "${topic}" finished the message ${id}, but the commit or an afterCommit callback did not end in ` +
      `${timeoutMS} ms. The message is delivered if the commit is stored, and otherwise attempt ${attempts} has failed. ` +
      'Move slow work out of afterCommit, or raise timeoutMS.'
    : `The handler of "${topic}" did not finish the message ${id} in ${timeoutMS} ms, so attempt ${attempts} has failed. ` +
      "Pass the message's signal to slow calls, so that they stop too, or raise timeoutMS.";
  return new OutboxError({ reason: 'HANDLER_TIMEOUT', topic, id }, text);
}
