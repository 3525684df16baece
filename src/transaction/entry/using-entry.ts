import type { Attempt } from '../attempt/attempt.js';
import type { TransactionRunner } from '../retry/runner.js';

/** An instance named in `using`, as the transaction sees it. */
export interface UsingEntry {
  /** The key of its document, if it is stored. */
  readonly document: string | undefined;
  /** Resets and refreshes it. Runs inside the attempt, before the callback. */
  prepare(tx: TransactionRunner, attempt: Attempt): Promise<void>;
}

/** Notes an instance's values at the call. `joining` is the attempt that a joining scope names it in. */
export type CreateUsingEntry = (instance: object, joining: Attempt | undefined) => UsingEntry | undefined;

export function createEntries(
  using: readonly object[] | undefined,
  createEntry: CreateUsingEntry,
  joining?: Attempt,
): UsingEntry[] {
  if (using === undefined) return [];
  return [...new Set(using)].map((instance) => createEntry(instance, joining)).filter((entry) => entry !== undefined);
}

export async function prepareAll(
  entries: readonly UsingEntry[],
  tx: TransactionRunner,
  attempt: Attempt,
): Promise<void> {
  await Promise.all(entries.map(async (entry) => await entry.prepare(tx, attempt)));
}
