import { AsyncLocalStorage } from 'node:async_hooks';
import { follow, stopHooks } from './continuations.js';

let probing: Promise<void> | undefined;
let works = false;

/** Whether the runtime lets a store be handed to whoever awaits a promise. False until `probeHandOver` has resolved. */
export function canHandOver(): boolean {
  return works;
}

/** Tries the hooks, once. Bun and Deno have the functions too, but there they throw or are never called. */
export function probeHandOver(): Promise<void> {
  return (probing ??= probe());
}

async function probe(): Promise<void> {
  const storage = new AsyncLocalStorage<'handed over'>();
  let isAttached = false;
  const follower = { attached: () => void (isAttached = true), resuming: () => storage.enterWith('handed over') };
  const storeAfter = async (promise: Promise<void>): Promise<unknown> => {
    await promise;
    return storage.getStore();
  };
  try {
    const settled = Promise.resolve();
    const handing = follow(settled, follower);
    const [awaiter, sibling] = await Promise.all([storeAfter(handing), storeAfter(settled.then().then().then())]);
    works = isAttached && awaiter === 'handed over' && sibling === undefined;
  } catch {
    works = false;
  }
  storage.disable();
  if (!works) stopHooks();
}
