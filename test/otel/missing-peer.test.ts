import { InjectRepository, TacitModule } from 'tacit-odm/nestjs';
import { enableTracing } from 'tacit-odm/otel';
import { expect, test, vi } from 'vitest';

// Packages are looked up from a folder that has none, as in a project without the optional peers.
vi.mock('node:module', async (original) => {
  const module = await original<typeof import('node:module')>();
  return { ...module, createRequire: () => module.createRequire('/no-such-project/index.js') };
});

test.each([
  ['enableTracing', () => enableTracing(), 'npm install @opentelemetry/api'],
  ['forRoot', () => TacitModule.forRoot(), 'npm install @nestjs/common @nestjs/core'],
  ['forFeature', () => TacitModule.forFeature([]), 'npm install @nestjs/common @nestjs/core'],
  ['InjectRepository', () => InjectRepository(class {}), 'npm install @nestjs/common @nestjs/core'],
])('%s says what to install when its peer is missing', (_name, use, remedy) => {
  expect(use).toThrow(
    expect.objectContaining({ code: 'MISSING_DEPENDENCY', message: expect.stringContaining(remedy) }),
  );
});
