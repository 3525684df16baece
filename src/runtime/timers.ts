import { performance } from 'node:perf_hooks';
import timers from 'node:timers';

// Test runners replace the timers and the clocks with fake ones, which would make a retry hang and time transactions
// out. Tacit keeps the real functions from when it is loaded.

/** The fakes of Jest, Vitest and Sinon may be in place before Tacit is loaded. Their clock keeps each original. */
function real<Owner, Name extends keyof Owner & string>(owner: Owner, name: Name): Owner[Name] {
  const { clock } = owner[name] as { clock?: Partial<Record<string, Owner[Name]>> };
  return clock?.[`_${name}`] ?? owner[name];
}

export const setTimeout = real(timers, 'setTimeout');
export const clearTimeout = real(timers, 'clearTimeout');
export const setInterval = real(timers, 'setInterval');
export const clearInterval = real(timers, 'clearInterval');
export const setImmediate = real(timers, 'setImmediate');
export const queueMicrotask = real(globalThis, 'queueMicrotask');
export const nextTick = real(process, 'nextTick');

/** Milliseconds on a clock that never goes back. */
export const now: () => number = performance.now.bind(performance);

/** Milliseconds since 1970, for Tacit's own records. A model's timestamps follow the clock that a test sets. */
export const wallClock: () => number = real(globalThis, 'Date').now;

/** With `ref: false`, the wait does not keep the process alive. */
export function sleep(ms: number, { ref = true } = {}): Promise<void> {
  return new Promise((resolve) => {
    const timer = setTimeout(resolve, ms);
    if (!ref) timer.unref();
  });
}

/** Resolves after the I/O of this turn of the event loop. */
export function nextTurn(): Promise<void> {
  return new Promise((resolve) => setImmediate(resolve));
}
