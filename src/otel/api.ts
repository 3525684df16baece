import { createRequire } from 'node:module';
import type * as OpenTelemetry from '@opentelemetry/api';
import { TacitError } from '../errors/index.js';

export type Api = typeof OpenTelemetry;

const PACKAGE = '@opentelemetry/api';

/** Loaded at first use, so that a missing peer gets an error that says what to install. */
export function loadApi(): Api {
  const load = createRequire(import.meta.url);
  try {
    load.resolve(PACKAGE);
  } catch (cause) {
    const message = `tacit-odm/otel needs the package ${PACKAGE}. Run "npm install ${PACKAGE}".`;
    throw new TacitError('MISSING_DEPENDENCY', message, { cause });
  }
  return load(PACKAGE) as Api;
}
