import { setTimeout as sleep } from 'node:timers/promises';

/** Longer than a transaction's default time limit, so that a stuck one shows as its own error first. */
const LIMIT_MS = 180_000;

/** Polls until `probe` gives something truthy. */
export async function waitFor<Found>(
  what: string,
  probe: () => Found | Promise<Found>,
  pauseMS = 50,
): Promise<Exclude<Found, undefined | false>> {
  for (const deadline = performance.now() + LIMIT_MS; performance.now() < deadline; await sleep(pauseMS)) {
    const found = await probe();
    if (found) return found as Exclude<Found, undefined | false>;
  }
  throw new Error(`Waited ${LIMIT_MS / 1000} s for ${what}.`);
}
