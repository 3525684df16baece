import { context } from '../../transaction/index.js';

/**
 * A call that holds one of Tacit's in-memory locks while hooks and validators run. Those may make calls that need a
 * lock too, so each holder knows which holders it is waiting for, and a wait that could never end is seen beforehand.
 */
export class LockHolder {
  /** The call whose hook or validator made this call. */
  readonly #parent = context.current.lockHolder as LockHolder | undefined;
  #awaited: LockHolder[] | undefined;
  #waiters: (() => void)[] | undefined;
  #isReleased = false;

  /** Runs `work` so that the calls which it makes are known to be this holder's. */
  run<Result>(work: () => Result): Result {
    return context.run({ ...context.current, lockHolder: this }, work);
  }

  /** Resolves when `other` has been released. Undefined if `other` cannot be released before this holder is. */
  waitFor(other: LockHolder): Promise<void> | undefined {
    if (other.#isReleased) return Promise.resolve();
    const chain = this.#withCallers();
    if (other.#reaches(chain)) return undefined;
    for (const holder of chain) (holder.#awaited ??= []).push(other);
    return new Promise((resolve) => (other.#waiters ??= []).push(resolve));
  }

  release(): void {
    this.#isReleased = true;
    this.#awaited = undefined;
    if (this.#waiters !== undefined) for (const wake of this.#waiters.splice(0)) wake();
  }

  #withCallers(): LockHolder[] {
    const parent = this.#parent;
    return parent === undefined || parent.#isReleased ? [this] : [this, ...parent.#withCallers()];
  }

  #reaches(holders: readonly LockHolder[]): boolean {
    const found = new Set<LockHolder>([this]);
    for (const holder of found) {
      if (holders.includes(holder)) return true;
      for (const next of holder.#awaited ?? []) found.add(next);
    }
    return false;
  }
}
