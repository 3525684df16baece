import { fileURLToPath } from 'node:url';
import { defineConfig } from 'vitest/config';

const source = (path: string): string => fileURLToPath(new URL(`src/${path}`, import.meta.url));

export default defineConfig({
  resolve: {
    alias: [
      { find: /^tacit-odm$/, replacement: source('index.ts') },
      { find: /^tacit-odm\/(testing|otel|nestjs|mongoose)$/, replacement: source('$1/index.ts') },
    ],
  },
  esbuild: { target: 'es2023' },
  test: {
    include: ['test/**/*.test.ts'],
    globalSetup: 'test/support/global-setup.ts',
    // Files set fail points, so those that share one server take turns.
    maxWorkers: process.env.MONGODB_URI ? 1 : 2,
    // Limits that catch a hang, not a slow machine.
    testTimeout: 30_000,
    hookTimeout: 60_000,
    expect: { poll: { timeout: 20_000 } },
  },
});
