import { execFile } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { expect, test } from 'vitest';

test("the soak run's heap check passes a long warm-up, and fails a leak of one number a step", async () => {
  const loops = fileURLToPath(new URL('soak-loops.ts', import.meta.url));
  const flags = ['--expose-gc', '--no-flush-bytecode', '--import', 'tsx'];
  const { warmUp, leak } = JSON.parse((await promisify(execFile)(process.execPath, [...flags, loops])).stdout);
  expect(warmUp.heap).toBeGreaterThan(warmUp.limit);
  expect(warmUp.data).toBeLessThan(warmUp.limit);
  expect(leak.data).toBeGreaterThan(leak.limit);
}, 120_000);
