import { onTestFinished, vi } from 'vitest';
import * as runtime from '../../src/runtime/index.js';

/**
 * Stops Tacit's own clock until the end of the test, so that no limit of Tacit's strikes because the machine is slow.
 * The driver, the server and intervals keep the real time.
 */
export function holdClock() {
  let time = Math.ceil(runtime.now());
  const pending = new Map<unknown, { dueAt: number; callback: () => void }>();

  function start(callback: () => void, ms = 0) {
    const timer = { unref: () => timer };
    pending.set(timer, { dueAt: time + ms, callback });
    return timer;
  }
  const spies = [
    vi.spyOn(runtime, 'now').mockImplementation(() => time),
    vi.spyOn(runtime, 'setTimeout').mockImplementation(start as never),
    vi
      .spyOn(runtime, 'clearTimeout')
      .mockImplementation((timer) => void (pending.delete(timer) || clearTimeout(timer))),
    vi.spyOn(runtime, 'sleep').mockImplementation((ms) => new Promise((resolve) => start(resolve, ms))),
  ];
  onTestFinished(() => spies.forEach((spy) => spy.mockRestore()));

  return {
    /** Moves the clock on, and runs the timers that are then due. */
    advance(ms: number) {
      time += ms;
      for (const [timer, { dueAt, callback }] of [...pending]) if (dueAt <= time && pending.delete(timer)) callback();
    },
  };
}
