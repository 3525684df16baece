import { type CallNode, isWithin } from './call-node.js';
import type { Outcome } from './state.js';

interface Callback {
  /** `any` is for a rollback callback whose nested scope has been rolled back, whatever becomes of the rest. */
  on: Outcome | 'any' | 'never';
  readonly fn: () => unknown;
  readonly callNode: CallNode | undefined;
}

/** How many steps the log had at a savepoint. */
export type UndoMark = number;

/** What is to happen in memory when an attempt ends: steps that undo its effects, and the program's callbacks. */
export class UndoLog {
  #undo: (() => void)[] = [];
  readonly #cleanUp: (() => void)[] = [];
  #callbacks: Callback[] = [];
  readonly #seen = new Set<object>();
  #hasEnded = false;
  #rolledBack = false;

  /** A step for a rollback of the attempt, or of a nested scope that is open now. After a rollback it runs at once. */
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

  addCallback(on: Outcome, fn: () => unknown, callNode: CallNode | undefined): void {
    this.#callbacks.push({ on, fn, callNode });
  }

  /** True the first time that the log is asked about `instance`, not counting work that has been undone. */
  isFirstUse(instance: object): boolean {
    if (this.#seen.has(instance)) return false;
    this.#seen.add(instance);
    this.onUndo(() => this.#seen.delete(instance));
    return true;
  }

  mark(): UndoMark {
    return this.#undo.length;
  }

  rollBackTo(mark: UndoMark, onError: (error: unknown) => void): void {
    for (const step of this.#undo.splice(mark).reverse()) {
      try {
        step();
      } catch (error) {
        onError(error);
      }
    }
  }

  rollBack(onError: (error: unknown) => void): void {
    this.#rolledBack = true;
    this.rollBackTo(0, onError);
  }

  /** Drops the commit callbacks of a nested scope, and makes its rollback callbacks due. */
  rollBackCallbacks(scope: CallNode): void {
    for (const callback of this.#callbacks) {
      if (!isWithin(callback.callNode, scope)) continue;
      if (callback.on === 'committed') callback.on = 'never';
      else if (callback.on === 'aborted') callback.on = 'any';
    }
  }

  /**
   * Gives the callbacks that are due, once, and lets go of everything: a socket may keep an old scope alive. `outcome`
   * is undefined for an attempt that is retried.
   */
  close(outcome: Outcome | 'unknown' | undefined): (() => unknown)[] {
    const due = outcome === undefined ? [] : this.#callbacks.filter(({ on }) => on === outcome || on === 'any');
    this.#undo = [];
    this.#callbacks = [];
    this.#seen.clear();
    return due.map(({ fn }) => fn);
  }
}
