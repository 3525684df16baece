import type { EditLog } from '../codec/index.js';
import { scopeFor } from '../gateway/index.js';
import type { EntitySchema, HookName } from '../schema/index.js';
import { context, defer } from '../transaction/index.js';
import type { TrackedInstance } from './instance/state.js';

type Methods = Record<string | symbol, () => unknown>;

export function hasHooks({ hooks }: EntitySchema, names: readonly HookName[]): boolean {
  for (const name of names) if (hooks[name].length > 0) return true;
  return false;
}

/** Runs an instance's hooks one by one, in the ambient transaction. `log` gets what they do to the instance. */
export async function runHooks(instance: object, schema: EntitySchema, name: HookName, log?: EditLog): Promise<void> {
  for (const method of schema.hooks[name]) {
    const stopWatching = log?.watch();
    try {
      const result = context.run({ ...context.current, inHook: true }, () => (instance as Methods)[method]?.());
      // What the program does to the instance after a hook has returned is not the hook's doing.
      if (result !== undefined || log === undefined) await result;
    } finally {
      stopWatching?.();
    }
  }
}

const OUTCOME_HOOKS = ['afterCommit', 'afterRollback'] as const;

/** Keeps a written instance's `@AfterCommit` and `@AfterRollback` for the outcome, once however often it is written. */
export function deferOutcomeHooks({ instance, schema, target }: TrackedInstance): void {
  if (!hasHooks(schema, OUTCOME_HOOKS) || scopeFor(target)?.attempt.undoLog.isFirstUse(instance) !== true) return;
  for (const method of schema.hooks.afterCommit) defer('committed', () => (instance as Methods)[method]?.());
  for (const method of schema.hooks.afterRollback) defer('aborted', () => (instance as Methods)[method]?.());
}

/** Outside a transaction a write is its own commit. Gives a promise only if there are hooks to run. */
export function runCommitHooks(written: readonly TrackedInstance[]): Promise<void> | undefined {
  if (context.current.scope !== undefined || !written.some(({ schema }) => schema.hooks.afterCommit.length > 0)) {
    return undefined;
  }
  return (async () => {
    for (const { instance, schema, target } of written) {
      for (const method of schema.hooks.afterCommit) {
        try {
          await (instance as Methods)[method]?.();
        } catch (error) {
          target.databaseRef.connection.report(error);
        }
      }
    }
  })();
}
