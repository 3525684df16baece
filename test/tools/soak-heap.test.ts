import { execFile } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { expect, test } from 'vitest';
import { LEAK_BYTES } from '../../tools/soak/heap.js';

test("the soak run's heap check passes a long warm-up, and fails a leak of one number a step", async () => {
  const loops = fileURLToPath(new URL('soak-loops.ts', import.meta.url));
  const flags = ['--expose-gc', '--no-flush-bytecode', '--import', 'tsx'];
  const { warmUp, leak } = JSON.parse((await promisify(execFile)(process.execPath, [...flags, loops])).stdout);
  expect(warmUp.heap).toBeGreaterThan(LEAK_BYTES);
  expect(warmUp.data).toBeLessThan(LEAK_BYTES);
  expect(leak.data).toBeGreaterThan(LEAK_BYTES);
}, 120_000);
