import { type ConsumeOptions, DB, type OutboxDelivery, type OutboxWorker } from 'tacit-odm';
import { afterEach, vi } from 'vitest';

export const OUTBOX = 'tacit_outbox';
export const { outbox } = DB;

export const until = <Result>(check: () => Result | Promise<Result>) =>
  vi.waitFor(check, { interval: 15, timeout: 15_000 });

/** Gives a `consume` whose workers record what they are handed, and are stopped after the test. */
export function useWorkers() {
  const workers: OutboxWorker[] = [];
  afterEach(() => Promise.all(workers.splice(0).map((worker) => worker.stop())));
  return async (topic: string, handler?: (message: OutboxDelivery<any>) => unknown, options?: ConsumeOptions) => {
    const seen: OutboxDelivery<any>[] = [];
    const worker = await outbox.consume(topic, (message) => (seen.push(message), handler?.(message)), options);
    workers.push(worker);
    const got = (count: number) =>
      until(() => {
        if (seen.length < count) throw new Error(`Only ${seen.length} of ${count} deliveries.`);
        return seen;
      });
    return { worker, seen, got };
  };
}
