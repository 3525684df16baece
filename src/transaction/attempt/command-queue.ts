/** One command that waits to be sent. */
export interface Job {
  /** Neighbours of one group go out as one command. */
  readonly group: string | undefined;
  /** Two jobs on one document never share a command. */
  readonly document: string | undefined;
  next: Job | undefined;
  /** Sends `batch`, which starts with this job, and settles its callers. It never rejects. */
  send(batch: readonly Job[]): Promise<void>;
  refuse(error: unknown): void;
}

/** Keeps a batch's `$in` list, and the work lost with it, within bounds. */
const MAX_BATCH = 10_000;

/** Sends one command at a time, in order: a driver session has no lock of its own. */
export class CommandQueue {
  readonly #refusal: () => Error | undefined;
  #first: Job | undefined;
  #last: Job | undefined;
  #inFlight: readonly Job[] = [];
  #pumping: Promise<void> | undefined;

  /** `refusal` is asked before each command. Once it gives an error, the job gets that instead of being sent. */
  constructor(refusal: () => Error | undefined) {
    this.#refusal = refusal;
  }

  /** Resolves when nothing is waiting or in flight; undefined if that is so now. */
  get idle(): Promise<void> | undefined {
    return this.#pumping;
  }

  push(job: Job): void {
    if (this.#last === undefined) this.#first = job;
    else this.#last.next = job;
    this.#last = job;
    this.#pumping ??= this.#pump();
  }

  /** Queues work that is no part of any batch. */
  run<Result>(work: () => Promise<Result>): Promise<Result> {
    return new Promise((resolve, refuse) => {
      const send = (): Promise<void> => Promise.resolve().then(work).then(resolve, refuse);
      this.push({ group: undefined, document: undefined, next: undefined, send, refuse });
    });
  }

  /** Gives `error` to the callers of all jobs, without waiting for the answer to the command in flight. */
  refuseAll(error: Error): void {
    for (const job of this.#inFlight) job.refuse(error);
    while (this.#first !== undefined) this.#shift(this.#first).refuse(error);
  }

  async #pump(): Promise<void> {
    // Calls made in the same tick get to join the first command.
    await Promise.resolve();
    while (this.#first !== undefined) {
      const job = this.#shift(this.#first);
      const refusal = this.#refusal();
      if (refusal === undefined) await job.send((this.#inFlight = this.#batchFrom(job)));
      else job.refuse(refusal);
    }
    this.#inFlight = [];
    this.#pumping = undefined;
  }

  #shift(job: Job): Job {
    this.#first = job.next;
    if (job.next === undefined) this.#last = undefined;
    job.next = undefined;
    return job;
  }

  #batchFrom(job: Job): Job[] {
    const batch = [job];
    if (job.group === undefined || this.#first?.group !== job.group) return batch;
    const documents = new Set([job.document]);
    while (this.#first?.group === job.group && !documents.has(this.#first.document) && batch.length < MAX_BATCH) {
      documents.add(this.#first.document);
      batch.push(this.#shift(this.#first));
    }
    return batch;
  }
}
