import { context } from '../../transaction/index.js';
import type { PendingOperation, TrackedInstance } from './state.js';

/** Resolves when an overlapping activity of the same attempt has ended; undefined if there is none. */
function obstacle(
  allTracked: readonly TrackedInstance[],
  own: PendingOperation,
  countHooks: boolean,
): Promise<void> | undefined {
  for (const { state } of allTracked) {
    for (const other of state.pending ?? []) {
      // One in another transaction may be waiting for this one's locks; the server and the version judge those.
      if (other === own || other.attempt !== own.attempt || !(countHooks || other.isPastHooks)) continue;
      return new Promise((resolve) => (other.waiters ??= []).push(resolve));
    }
  }
  return undefined;
}

/**
 * Runs `before`, then `write`, so that two writes of one instance never start from the same snapshot. A call from a
 * hook does not wait for other calls' hooks, one of which may be waiting for it.
 */
export async function exclusively<Result>(
  allTracked: readonly TrackedInstance[],
  before: () => Promise<void> | undefined,
  write: () => Promise<Result>,
): Promise<Result> {
  const { scope, inHook } = context.current;
  const operation: PendingOperation = { attempt: scope?.attempt, isPastHooks: false, waiters: undefined };
  let waiting: Promise<void> | undefined;
  while ((waiting = obstacle(allTracked, operation, !inHook))) await waiting;
  for (const { state } of allTracked) (state.pending ??= []).push(operation);
  try {
    if ((waiting = before())) {
      await waiting;
      while ((waiting = obstacle(allTracked, operation, false))) await waiting;
    }
    operation.isPastHooks = true;
    return await write();
  } finally {
    for (const { state } of allTracked) {
      state.pending = state.pending?.length === 1 ? undefined : state.pending?.filter((other) => other !== operation);
    }
    for (const wake of operation.waiters ?? []) wake();
  }
}
