import { AsyncLocalStorage } from 'node:async_hooks';
import { setTimeout as sleep } from 'node:timers/promises';
import { tacit } from '../libraries/tacit-models.js';
import { sized } from '../scale.js';
import { type Finding, time } from './probe.js';

const AWAITS = sized(200_000, 100);

async function churn(): Promise<void> {
  for (let step = 0; step < AWAITS; step++) await Promise.resolve(step);
}

async function nanoseconds(): Promise<number> {
  // No I/O is involved, so all noise is delay, and the best run is the truest.
  let best = Infinity;
  for (let round = 0; round < 15; round++) best = Math.min(best, await time(churn));
  return (best * 1e6) / AWAITS;
}

/** What the ambient context costs code that does nothing but await, in the same process. */
export async function context(): Promise<Finding[]> {
  const { DB } = tacit;
  const before = await nanoseconds();
  const storage = new AsyncLocalStorage();
  storage.enterWith({});
  await DB.client.db().command({ ping: 1 });
  const anyStorage = await nanoseconds();
  storage.disable();

  await DB.beginTransaction();
  await DB.commit();
  // The promise hooks go off in the next turn of the event loop.
  await sleep(10);
  const after = await nanoseconds();

  let release = (): void => {};
  const blocked = new Promise<void>((resolve) => (release = resolve));
  const committing = (async () => {
    await DB.beginTransaction();
    void DB.transaction(() => blocked);
    await DB.commit();
  })();
  const pending = await nanoseconds();
  release();
  await committing;

  const finding = (name: string, ns: number): Finding => ({
    name,
    measured: `${ns.toFixed(0)} ns (${(ns / before).toFixed(1)}×)`,
  });
  return [
    finding('An unrelated await, with Tacit connected but no context used yet', before),
    finding('…with any AsyncLocalStorage in use, for comparison', anyStorage),
    finding('…once a transaction has run', after),
    finding('…while a manual begin, commit or rollback is pending', pending),
  ];
}
