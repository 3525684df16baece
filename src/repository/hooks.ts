import type { Document } from 'mongodb';
import type { EditLog } from '../codec/index.js';
import { scopeFor } from '../gateway/index.js';
import type { EntitySchema, FieldSchema, HookName } from '../schema/index.js';
import { context, defer } from '../transaction/index.js';
import type { ModelTarget } from './target/resolver.js';
import type { TrackedInstance } from './instance/state.js';

type Methods = Record<string | symbol, () => unknown>;

/** A write that has been made, as `isNew`, `isModified` and `changesOf` describe it to after hooks. */
export interface HookWrite {
  readonly instance: object;
  /** The snapshots on either side. There is none before an insert. */
  readonly before: Document | undefined;
  readonly after: Document;
  /** The fields that the write set, where `after` may hold another writer's changes too. */
  readonly fields?: readonly FieldSchema[] | undefined;
}

/** The write of this instance that the running after hook is for. */
export function writeInHook(instance: object): HookWrite | undefined {
  const write = context.current.hookWrite as HookWrite | undefined;
  return write?.instance === instance ? write : undefined;
}

function callAfter(write: HookWrite | undefined, instance: object, method: string | symbol): unknown {
  return context.run({ ...context.current, hookWrite: write }, () => (instance as Methods)[method]?.());
}

export function hasHooks({ hooks }: EntitySchema, names: readonly HookName[]): boolean {
  for (const name of names) if (hooks[name].length > 0) return true;
  return false;
}

/** Runs an instance's hooks one by one, in the ambient transaction. `log` gets what they do to the instance. */
export async function runHooks(
  instance: object,
  schema: EntitySchema,
  name: HookName,
  log?: EditLog,
  hookWrite?: HookWrite,
): Promise<void> {
  for (const method of schema.hooks[name]) {
    const stopWatching = log?.watch();
    try {
      const result = context.run({ ...context.current, inHook: true, hookWrite }, () =>
        (instance as Methods)[method]?.(),
      );
      // What the program does to the instance after a hook has returned is not the hook's doing.
      if (result !== undefined || log === undefined) await result;
    } finally {
      stopWatching?.();
    }
  }
}

/** For a caller that cannot wait. What an async hook rejects with goes to the connection's `onError`. */
export function startLoadHooks(instance: object, schema: EntitySchema, { databaseRef }: ModelTarget): void {
  for (const method of schema.hooks.afterLoad) {
    const result = (instance as Methods)[method]?.();
    if (result !== undefined) Promise.resolve(result).catch((error: unknown) => databaseRef.connection.report(error));
  }
}

const OUTCOME_HOOKS = ['afterCommit', 'afterRollback'] as const;

/** Keeps a written instance's `@AfterCommit` and `@AfterRollback` for the outcome, once however often it is written. */
export function deferOutcomeHooks({ instance, schema, state, target, write }: TrackedInstance): void {
  if (!hasHooks(schema, OUTCOME_HOOKS) || scopeFor(target)?.attempt.undoLog.isFirstUse(instance) !== true) return;
  const whole = (): HookWrite => ({ instance, before: write?.before, after: state.stored as Document });
  for (const method of schema.hooks.afterCommit) defer('committed', () => callAfter(whole(), instance, method));
  for (const method of schema.hooks.afterRollback) defer('aborted', () => callAfter(undefined, instance, method));
}

/** Outside a transaction a write is its own commit. Gives a promise only if there are hooks to run. */
export function runCommitHooks(written: readonly TrackedInstance[]): Promise<void> | undefined {
  if (context.current.scope !== undefined || !written.some(({ schema }) => schema.hooks.afterCommit.length > 0)) {
    return undefined;
  }
  return (async () => {
    for (const { instance, schema, target, write } of written) {
      for (const method of schema.hooks.afterCommit) {
        try {
          await callAfter(write, instance, method);
        } catch (error) {
          target.databaseRef.connection.report(error);
        }
      }
    }
  })();
}
