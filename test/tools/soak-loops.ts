// Runs in a process of its own, whose small heap makes snapshots quick.
import { runInThisContext } from 'node:vm';
import { HeapMeter } from '../../tools/soak/heap.js';

const STEPS = 20_000;

async function measure(work: (step: number) => unknown) {
  const meter = new HeapMeter(STEPS);
  const heap = [];
  for (let step = 1; step <= STEPS; step++) {
    work(step);
    await meter.step();
    if (step % (STEPS / 2) === 0) heap.push((gc!(), process.memoryUsage().heapUsed));
  }
  return { data: meter.growth, limit: meter.limit, heap: heap[1]! - heap[0]! };
}

/** V8 compiles each of these at its first call, so calling one more in every twenty steps is a warm-up that never ends. */
const source = (_: unknown, index: number) => `(a) => ${`a * ${index} + Math.sqrt(a) + `.repeat(20)} 1`;
const functions = runInThisContext(`[${Array.from({ length: STEPS / 20 + 1 }, source).join()}]`);
const kept: number[] = [];

const warmUp = await measure((step) => functions[Math.floor(step / 20)](step));
const leak = await measure((step) => kept.push(step));
console.log(JSON.stringify({ warmUp, leak }));
