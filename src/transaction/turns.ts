interface Waiter {
  readonly turns: Turns;
  readonly wake: () => void;
}

interface Turn {
  holder: Turns;
  since: number;
  /** In order of arrival. */
  waiters: Set<Waiter> | undefined;
  timer: NodeJS.Timeout | undefined;
}

/** A holder that keeps a turn longer loses it, so that a stalled one holds nobody up for long. */
const TENURE_MS = 1_000;

const table = new Map<string, Turn>();

/**
 * One transaction's place in the process's queues for documents. Turns only spare the server conflicts that are
 * certain: losing one, or going without, costs a retry and never correctness.
 */
export class Turns {
  readonly #held = new Set<string>();
  readonly #wanted = new Set<string>();
  #stopWaiting: (() => void) | undefined;
  #closed = false;

  /** Whether there are turns to wait for before the next attempt. */
  get lacksSome(): boolean {
    for (const key of this.#wanted) if (!this.#held.has(key)) return true;
    return false;
  }

  want(key: string): void {
    this.#wanted.add(key);
  }

  /** Whether the turn was taken before the attempt began, so that no local rival can have come between. */
  hasQueuedFor(key: string): boolean {
    return this.#wanted.has(key) && this.#held.has(key);
  }

  /** Takes the turn if it is free. */
  claim(key: string): boolean {
    if (this.#closed) return true;
    const turn = table.get(key);
    if (turn === undefined)
      table.set(key, { holder: this, since: performance.now(), waiters: undefined, timer: undefined });
    else if (turn.holder === this) return true;
    else if (!turn.waiters?.size && performance.now() - turn.since >= TENURE_MS) Turns.#give(key, turn, this);
    else return false;
    this.#held.add(key);
    return true;
  }

  /** Before a rerun: it will most likely write what the last attempt did. */
  wantHeld(): void {
    for (const key of this.#held) this.#wanted.add(key);
  }

  /** Takes every wanted turn in key order, which is what rules out a cycle of waiters. */
  async acquire(): Promise<void> {
    const keys = [...this.#wanted].sort();
    const firstLacking = keys.findIndex((key) => !this.#held.has(key));
    const lacking = firstLacking < 0 ? [] : keys.slice(firstLacking);
    for (const key of lacking) if (this.#held.has(key)) this.#pass(key);
    for (const key of lacking) if (!this.claim(key)) await this.#wait(key);
  }

  release(): void {
    for (const key of this.#held) this.#pass(key);
  }

  /** Gives up all turns, and any wait, for good. */
  close(): void {
    this.#closed = true;
    this.#stopWaiting?.();
    this.release();
    this.#wanted.clear();
  }

  #wait(key: string): Promise<void> {
    const turn = table.get(key) as Turn;
    return new Promise((resolve) => {
      const waiter: Waiter = { turns: this, wake: resolve };
      (turn.waiters ??= new Set()).add(waiter);
      this.#stopWaiting = () => {
        turn.waiters?.delete(waiter);
        resolve();
      };
      if (turn.timer === undefined) Turns.#watch(key, turn);
    });
  }

  #pass(key: string): void {
    const turn = table.get(key) as Turn;
    const [next] = turn.waiters ?? [];
    if (next === undefined) {
      clearTimeout(turn.timer);
      this.#held.delete(key);
      table.delete(key);
      return;
    }
    turn.waiters?.delete(next);
    Turns.#give(key, turn, next.turns);
    next.wake();
  }

  static #give(key: string, turn: Turn, to: Turns): void {
    turn.holder.#held.delete(key);
    turn.holder = to;
    turn.since = performance.now();
    to.#held.add(key);
  }

  /** One timer serves a whole queue: it sets itself again when the turn has changed hands meanwhile. */
  static #watch(key: string, turn: Turn): void {
    const check = (): void => {
      turn.timer = undefined;
      if (turn.waiters?.size && performance.now() - turn.since >= TENURE_MS) turn.holder.#pass(key);
      if (turn.waiters?.size) Turns.#watch(key, turn);
    };
    turn.timer = setTimeout(check, Math.max(1, turn.since + TENURE_MS - performance.now())).unref();
  }
}
