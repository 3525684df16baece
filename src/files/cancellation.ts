/** The first reason for an upload to stop. It also ends a wait for a source that has stalled. */
export class Cancellation {
  #reason: { readonly error: unknown } | undefined;
  #interrupt: ((error: unknown) => void) | undefined;

  cancel(error: unknown): void {
    this.#reason ??= { error };
    this.#interrupt?.(this.#reason.error);
  }

  throwIfCancelled(): void {
    if (this.#reason !== undefined) throw this.#reason.error;
  }

  /** One wait at a time. `Promise.race` with a lasting promise would keep every piece of the file alive. */
  race<Result>(work: Promise<Result>): Promise<Result> {
    return new Promise((resolve, reject) => {
      this.#interrupt = reject;
      work.then(resolve, reject);
      this.throwIfCancelled();
    });
  }
}
