import { context } from '../../transaction/index.js';
import type { Activity, Subject } from './state.js';

/** Resolves when an overlapping activity of the same attempt has ended; undefined if there is none. */
function obstacle(subjects: readonly Subject[], own: Activity, countHooks: boolean): Promise<void> | undefined {
  for (const { state } of subjects) {
    for (const other of state.activities ?? []) {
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
  subjects: readonly Subject[],
  before: () => Promise<void> | undefined,
  write: () => Promise<Result>,
): Promise<Result> {
  const { frame, inHook } = context.current;
  const activity: Activity = { attempt: frame?.attempt, isPastHooks: false, waiters: undefined };
  let waiting: Promise<void> | undefined;
  while ((waiting = obstacle(subjects, activity, !inHook))) await waiting;
  for (const { state } of subjects) (state.activities ??= []).push(activity);
  try {
    if ((waiting = before())) {
      await waiting;
      while ((waiting = obstacle(subjects, activity, false))) await waiting;
    }
    activity.isPastHooks = true;
    return await write();
  } finally {
    for (const { state } of subjects) {
      state.activities =
        state.activities?.length === 1 ? undefined : state.activities?.filter((other) => other !== activity);
    }
    for (const wake of activity.waiters ?? []) wake();
  }
}
