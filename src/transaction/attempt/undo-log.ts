import type { Outcome } from './state.js';

interface Callback {
  readonly on: Outcome;
  readonly fn: () => unknown;
}

/** What is to happen in memory when an attempt ends: steps that undo its effects, and the program's callbacks. */
export class UndoLog {
  #undo: (() => void)[] = [];
  readonly #cleanUp: (() => void)[] = [];
  #callbacks: Callback[] = [];
  readonly #seen = new Set<object>();
  #hasEnded = false;
  #rolledBack = false;

  /** A step that comes after the rollback is undone at once. */
  onUndo(step: () => void): void {
    if (this.#rolledBack) step();
    else this.#undo.push(step);
  }

  /** A step for when the attempt has any outcome. */
  onEnd(step: () => void): void {
    if (this.#hasEnded) step();
    else this.#cleanUp.push(step);
  }

  end(): void {
    this.#hasEnded = true;
    for (const step of this.#cleanUp.splice(0)) step();
  }

  addCallback(on: Outcome, fn: () => unknown): void {
    this.#callbacks.push({ on, fn });
  }

  /** True the first time that it is asked about `instance`. */
  isFirstUse(instance: object): boolean {
    return this.#seen.size !== this.#seen.add(instance).size;
  }

  rollBack(onError: (error: unknown) => void): void {
    this.#rolledBack = true;
    for (const step of this.#undo.splice(0).reverse()) {
      try {
        step();
      } catch (error) {
        onError(error);
      }
    }
  }

  /** Gives the callbacks that are due, once, and lets go of everything: a socket may keep an old scope alive. */
  close(outcome: Outcome | undefined): (() => unknown)[] {
    const due = this.#callbacks.filter(({ on }) => on === outcome).map(({ fn }) => fn);
    this.#undo = [];
    this.#callbacks = [];
    this.#seen.clear();
    return due;
  }
}
