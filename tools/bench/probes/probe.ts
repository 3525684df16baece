import type { Db } from 'mongodb';
import { median } from '../statistics.js';

/** One figure about Tacit alone, or against the driver in the same process. */
export interface Finding {
  readonly name: string;
  readonly measured: string;
  readonly target?: string;
  readonly isMet?: boolean;
}

/** Runs in a fresh process, with Tacit connected. `db` is the bare driver. */
export type Probe = (db: Db) => Promise<Finding[]>;

export async function time(work: () => Promise<unknown>): Promise<number> {
  const start = performance.now();
  await work();
  return performance.now() - start;
}

/** The median of each contender's times over interleaved rounds, after one to warm up. */
export async function medians(rounds: number, contenders: readonly (() => Promise<number>)[]): Promise<number[]> {
  const times = contenders.map((): number[] => []);
  for (let round = 0; round <= rounds; round++) {
    const order = [...contenders.entries()];
    for (const [index, contender] of round % 2 ? order.reverse() : order) {
      const taken = await contender();
      if (round > 0) times[index]?.push(taken);
    }
  }
  return times.map(median);
}

export function liveHeap(): number {
  globalThis.gc?.();
  globalThis.gc?.();
  return process.memoryUsage().heapUsed;
}

export function atMost(name: string, ratio: number, target: number, detail: string): Finding {
  return { name, measured: `${ratio.toFixed(2)}× (${detail})`, target: `≤ ${target}×`, isMet: ratio <= target };
}

export const megabytes = (bytes: number): string => `${(bytes / 1e6).toFixed(1)} MB`;
export const milliseconds = (ms: number): string => `${ms < 10 ? ms.toFixed(2) : ms.toFixed(0)} ms`;
