import { AsyncLocalStorage } from 'node:async_hooks';
import { follow } from './continuations.js';
import { canHandOver } from './probe.js';

/** A value that async work inherits from where it was started. */
export class Ambient<Store extends object> {
  readonly #storage = new AsyncLocalStorage<Store>();
  readonly #empty: Store;

  constructor(empty: Store) {
    this.#empty = empty;
  }

  get current(): Store {
    return this.#storage.getStore() ?? this.#empty;
  }

  run<Result>(store: Store, fn: () => Result): Result {
    // Before Node 24, the storage slows every promise in the process from its first use on.
    return store === this.current ? fn() : this.#storage.run(store, fn);
  }

  /**
   * Changes the store for the rest of this synchronous run. Siblings, the caller and the next request on the socket
   * may see the change too, so it must be one that does them no harm.
   */
  mark(store: Store): void {
    this.#storage.enterWith(store);
  }

  /** Whoever awaits the result resumes with `resume(their store)`, and nobody else does. It needs `canHandOver()`. */
  handOver<Result>(work: Promise<Result>, resume: (current: Store) => Store, attached = ignore): Promise<Result> {
    if (!canHandOver()) return work;
    return follow(work, {
      attached,
      resuming: () => {
        const current = this.current;
        const next = resume(current);
        if (next !== current) this.#storage.enterWith(next);
      },
    });
  }
}

function ignore(): void {
  // Most callers need not know when their promise is awaited.
}
