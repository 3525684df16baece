import { clearTimeout, setTimeout } from '../../runtime/index.js';

/** The first reason for a transaction or an upload to stop, such as a timeout or a signal, and the waits that it ends. */
export class Interruption {
  #reason: { readonly error: unknown } | undefined;
  #listeners: Set<() => void> | undefined;

  get reason(): { readonly error: unknown } | undefined {
    return this.#reason;
  }

  /** False if an earlier interruption stands. */
  raise(error: unknown): boolean {
    if (this.#reason !== undefined) return false;
    this.#reason = { error };
    for (const listener of this.#listeners ?? []) listener();
    return true;
  }

  throwIfRaised(): void {
    if (this.#reason !== undefined) throw this.#reason.error;
  }

  /**
   * Settles as `work` does, or rejects with the interruption's error `graceMS` after it. `Promise.race` with a lasting
   * promise would keep every result alive, and so every piece of an uploaded file.
   */
  race<Result>(work: Promise<Result>, graceMS = 0): Promise<Result> {
    return new Promise((resolve, reject) => {
      let timer: NodeJS.Timeout | undefined;
      const giveUp = (): void => reject(this.#reason?.error);
      const listener = (): void => {
        if (graceMS === 0) giveUp();
        else timer = setTimeout(giveUp, graceMS);
      };
      const listeners = (this.#listeners ??= new Set());
      if (this.#reason === undefined) listeners.add(listener);
      else listener();
      const stop = (): void => {
        listeners.delete(listener);
        clearTimeout(timer);
      };
      work.then(
        (value) => {
          stop();
          resolve(value);
        },
        (error: unknown) => {
          stop();
          reject(error);
        },
      );
    });
  }

  async sleep(ms: number): Promise<void> {
    let timer: NodeJS.Timeout | undefined;
    try {
      await this.race(new Promise((resolve) => (timer = setTimeout(resolve, ms))));
    } finally {
      clearTimeout(timer);
    }
  }
}
