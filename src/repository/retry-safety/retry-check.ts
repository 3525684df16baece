import type { Attempt, CommitCheck, TransactionRunner, TransactionScope } from '../../transaction/index.js';
import type { TrackedInstance } from '../instance/state.js';
import { type Saved, SaveHistory } from './save-history.js';
import { holdOf } from './using-holds.js';

const checks = new WeakMap<TransactionRunner, SaveRetryCheck>();

/** Keeps a retry from committing if the retry skips or changes a save that an earlier attempt made. */
class SaveRetryCheck implements CommitCheck {
  readonly #tx: TransactionRunner;
  readonly #histories = new Map<object, SaveHistory>();

  constructor(tx: TransactionRunner) {
    this.#tx = tx;
    tx.addCommitCheck(this);
  }

  record(attempt: Attempt, tracked: TrackedInstance, saved: Saved): void {
    let history = this.#histories.get(tracked.instance);
    if (history === undefined) this.#histories.set(tracked.instance, (history = new SaveHistory(tracked, attempt)));
    history.record(attempt, saved);
  }

  beforeCommit(attempt: Attempt): void {
    if (attempt.number > 1) for (const history of this.#histories.values()) history.beforeCommit(attempt);
  }

  beforeRetry(): void {
    for (const history of this.#histories.values()) history.beforeRetry(this.#tx);
  }

  dispose(): void {
    for (const history of this.#histories.values()) history.dispose();
    checks.delete(this.#tx);
  }
}

/** Whether a save must be compared with the saves of other attempts. `using` takes an attempt's edits back. */
export function needsRetryCheck({ tx, attempt }: TransactionScope, { instance }: TrackedInstance): boolean {
  return !tx.isManual && !attempt.isClosed && holdOf(instance)?.attempt !== attempt;
}

/** Throws `UNSAFE_RETRY` if an earlier attempt saved something else at this point. */
export function recordSave({ tx, attempt }: TransactionScope, tracked: TrackedInstance, saved: Saved): void {
  let check = checks.get(tx);
  if (check === undefined) checks.set(tx, (check = new SaveRetryCheck(tx)));
  check.record(attempt, tracked, saved);
}
