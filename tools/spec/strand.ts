interface Job {
  readonly work: () => unknown;
  readonly resolve: (result: unknown) => void;
  readonly reject: (error: unknown) => void;
}

/**
 * One async function that runs whatever it is handed, in order, in the context in which it was made. A test file
 * interleaves its sessions, but `beginTransaction` binds to the function that awaits it, so each session needs its own.
 */
export class Strand {
  readonly #jobs: Job[] = [];
  #wake: (() => void) | undefined;

  constructor() {
    void this.#serve();
  }

  /** To begin or end a transaction for the strand, `work` must return Tacit's own promise, and so not be `async`. */
  run<Result>(work: () => Result): Promise<Awaited<Result>> {
    return new Promise((resolve, reject) => {
      this.#jobs.push({ work, resolve: resolve as Job['resolve'], reject });
      this.#wake?.();
    });
  }

  /** While idle it waits on a promise that only the strand holds, so the two are collected together. */
  async #serve(): Promise<never> {
    for (;;) {
      const job = this.#jobs.shift();
      try {
        if (job === undefined) await new Promise<void>((resolve) => (this.#wake = resolve));
        else job.resolve(await job.work());
      } catch (error) {
        job?.reject(error);
      }
    }
  }
}
