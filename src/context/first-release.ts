import { createRequire } from 'node:module';
import { addKeeper, assertNoOtherTransaction, keeperOfCopy, otherKeeper } from './other-transactions.js';

/** What the main file of version 0.1.0 exports to its other files. */
interface FirstRelease {
  readonly EMPTY_SCOPE?: object;
  readonly context?: { readonly current: { readonly frame?: object } };
}

const MAIN_FILE = /[\\/]dist[\\/]database-[\w-]+\.cjs$/;

/**
 * Version 0.1.0 does not know the list of keepers, so this enters each copy of it that Node has loaded. One inside a
 * bundle cannot be found.
 */
export function guardFirstRelease(): void {
  const { cache = {} } = createRequire(process.execPath) as Partial<NodeJS.Require>;
  for (const path of Object.keys(cache).filter((key) => MAIN_FILE.test(key))) {
    const { EMPTY_SCOPE, context } = (cache[path]?.exports ?? {}) as FirstRelease;
    if (EMPTY_SCOPE !== undefined && context !== undefined && !Object.hasOwn(context, 'current')) guard(context);
  }
}

function guard(context: NonNullable<FirstRelease['context']>): void {
  const prototype = Object.getPrototypeOf(context) as typeof context;
  const current = (): typeof context.current => Reflect.get(prototype, 'current', context);
  const keeper = keeperOfCopy(() => current().frame !== undefined);
  addKeeper(keeper);
  // That version reads this flag before each write, and never before a read.
  const unawaited = {
    get raised(): boolean {
      assertNoOtherTransaction(keeper);
      return false;
    },
  };
  Object.defineProperty(context, 'current', {
    get: () => (otherKeeper(keeper) === undefined ? current() : { ...current(), unawaited }),
  });
}
