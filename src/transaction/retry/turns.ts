import { clearTimeout, now, setTimeout } from '../../runtime/index.js';

interface Turn {
  holder: Turns;
  /** In order of arrival. */
  waiters: Set<Turns> | undefined;
  timer: NodeJS.Timeout | undefined;
}

/** A holder that has been at work for longer loses its turns, so that a stalled one holds nobody up for long. */
export const TENURE_MS = 1_000;

/** A commit gets at least this long to take effect on the primary before the next in line starts. */
const HEAD_START_MS = 5;

const table = new Map<string, Turn>();

/**
 * One transaction's place in the process's queues for documents. Turns only spare the server conflicts that are
 * certain: losing one, or going without, costs a retry and never correctness.
 */
export class Turns {
  readonly #held = new Set<string>();
  readonly #wanted = new Set<string>();
  /** The wanted turns that it is queueing for. */
  readonly #awaited = new Set<string>();
  /** When it began to work with the turns that it holds. */
  #since = 0;
  #wake: (() => void) | undefined;
  /** Set while turns are being passed on ahead of a commit's answer. It resolves with that answer. */
  #commit: Promise<unknown> | undefined;
  #ahead: Promise<unknown> | undefined;
  #closed = false;

  /** Whether there are turns to wait for before the next attempt. */
  get lacksSome(): boolean {
    for (const key of this.#wanted) if (!this.#held.has(key)) return true;
    return false;
  }

  want(key: string): void {
    this.#wanted.add(key);
  }

  /** Before a retry, which will most likely write what the last attempt wrote. */
  wantHeld(): void {
    for (const key of this.#held) this.#wanted.add(key);
  }

  /** Whether the turn was taken before the attempt began, so that no local rival can have come between. */
  hasQueuedFor(key: string): boolean {
    return this.#wanted.has(key) && this.#held.has(key);
  }

  /** Takes the turn if it is free, or if its holder has stalled and nobody is waiting. */
  claim(key: string): boolean {
    const turn = table.get(key);
    if (this.#closed || turn?.holder === this) return true;
    if (turn !== undefined && (turn.waiters?.size || turn.holder.#tenureLeft() > 0)) return false;
    if (this.#held.size === 0) this.#since = now();
    if (turn === undefined) table.set(key, { holder: this, waiters: undefined, timer: undefined });
    else {
      turn.holder.#held.delete(key);
      turn.holder = this;
    }
    this.#held.add(key);
    return true;
  }

  /**
   * Waits for every wanted turn. It gives up what it holds and joins all the queues in one step, in key order, so any
   * two transactions stand in the same order in every queue: there can be no cycle, and nobody is overtaken.
   */
  acquire(): Promise<void> {
    this.release();
    for (const key of [...this.#wanted].sort()) {
      if (this.claim(key)) continue;
      const turn = table.get(key) as Turn;
      (turn.waiters ??= new Set()).add(this);
      this.#awaited.add(key);
      if (turn.timer === undefined) Turns.#limitTenure(key, turn);
    }
    return this.#awaited.size === 0 ? Promise.resolve() : new Promise((resolve) => (this.#wake = resolve));
  }

  /**
   * The server frees a commit's locks before it waits for replication, so a queue that waited for each answer would be
   * slower than no queue. After twice as long as the attempt's work took, the next in line may start.
   */
  releaseDuring(commit: Promise<unknown>): void {
    if (![...this.#held].some((key) => table.get(key)?.waiters?.size)) return;
    const passOn = (): void => {
      this.#commit = answered;
      this.release();
      this.#commit = undefined;
    };
    const timer = setTimeout(passOn, Math.max(HEAD_START_MS, 2 * (now() - this.#since)));
    const answered = commit.then(() => clearTimeout(timer));
  }

  /** The answer to the commit that was still under way when this attempt got its turn, if one was. Gives it once. */
  takeCommitAhead(): Promise<unknown> | undefined {
    const ahead = this.#ahead;
    this.#ahead = undefined;
    return ahead;
  }

  release(): void {
    for (const key of this.#held) this.#pass(key);
  }

  /** Gives up all turns, and any wait, for good. */
  close(): void {
    this.#closed = true;
    for (const key of this.#awaited) table.get(key)?.waiters?.delete(this);
    this.#awaited.clear();
    this.#wanted.clear();
    this.#wake?.();
    this.release();
  }

  /** A holder that is itself waiting has not stalled: whoever it waits for has a tenure of its own. */
  #tenureLeft(): number {
    return this.#awaited.size > 0 ? TENURE_MS : this.#since + TENURE_MS - now();
  }

  #pass(key: string): void {
    const turn = table.get(key) as Turn;
    const [next] = turn.waiters ?? [];
    this.#held.delete(key);
    if (next === undefined) {
      clearTimeout(turn.timer);
      table.delete(key);
      return;
    }
    turn.waiters?.delete(next);
    turn.holder = next;
    next.#ahead = this.#commit ?? next.#ahead;
    next.#held.add(key);
    next.#awaited.delete(key);
    if (next.#awaited.size > 0) return;
    next.#since = now();
    next.#wake?.();
  }

  /** One timer serves a whole queue: it sets itself again when the turn has changed hands meanwhile. */
  static #limitTenure(key: string, turn: Turn): void {
    const check = (): void => {
      turn.timer = undefined;
      if (turn.waiters?.size && turn.holder.#tenureLeft() <= 0) turn.holder.#pass(key);
      if (turn.waiters?.size) Turns.#limitTenure(key, turn);
    };
    turn.timer = setTimeout(check, Math.max(1, turn.holder.#tenureLeft())).unref();
  }
}
