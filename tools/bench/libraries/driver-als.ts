import { AsyncLocalStorage } from 'node:async_hooks';
import { connect as connectDriver } from './driver.js';
import type { Library } from './library.js';

/** The bare driver in a process that has any AsyncLocalStorage on: the least that an ambient session can cost. */
export function connect(uri: string): Promise<Library> {
  new AsyncLocalStorage().enterWith({});
  return connectDriver(uri);
}
