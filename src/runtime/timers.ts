import timers from 'node:timers';

// Test runners replace the timers and the clocks with fake ones, which would make a retry hang and time transactions
// out. Tacit keeps the functions that it finds when it is loaded.

export const { setTimeout, clearTimeout, setInterval, clearInterval, setImmediate } = timers;

/** Milliseconds on a clock that never goes back. */
export const now: () => number = performance.now.bind(performance);

/** With `ref: false`, the wait does not keep the process alive. */
export function sleep(ms: number, { ref = true } = {}): Promise<void> {
  return new Promise((resolve) => {
    const timer = setTimeout(resolve, ms);
    if (!ref) timer.unref();
  });
}
