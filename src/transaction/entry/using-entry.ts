import type { Attempt } from '../attempt/attempt.js';
import type { Run } from '../retry/runner.js';

/** An instance named in `using`, as the transaction sees it. */
export interface Participant {
  /** The key of its document, if it is stored. */
  readonly document: string | undefined;
  /** Resets and refreshes it. Runs inside the attempt, before the callback. */
  prepare(run: Run, attempt: Attempt): Promise<void>;
}

/** Notes an instance's values at the call. `joining` is the attempt that a joining scope names it in. */
export type Enlist = (instance: object, joining: Attempt | undefined) => Participant | undefined;

export function enlistAll(using: readonly object[] | undefined, enlist: Enlist, joining?: Attempt): Participant[] {
  if (using === undefined) return [];
  return [...new Set(using)].map((instance) => enlist(instance, joining)).filter((found) => found !== undefined);
}

export async function prepareAll(participants: readonly Participant[], run: Run, attempt: Attempt): Promise<void> {
  await Promise.all(participants.map((participant) => participant.prepare(run, attempt)));
}
