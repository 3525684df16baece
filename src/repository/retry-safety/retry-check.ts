import type { Document } from 'mongodb';
import { sameStored, storedAt } from '../../codec/index.js';
import { TacitError } from '../../errors/index.js';
import type { EntitySchema, FieldSchema } from '../../schema/index.js';
import {
  type Attempt,
  retryToVerify,
  type TransactionScope,
  type TransactionRunner,
  type CommitCheck,
} from '../../transaction/index.js';
import { type TrackedInstance } from '../instance/state.js';

/** What one save of an outer instance stored. */
export interface Saved {
  readonly document: Document;
  /** The paths that it set or unset. */
  readonly changes: readonly { readonly path: string; readonly property: string; readonly field: FieldSchema }[];
}

const FIX =
  'Load it inside the callback, or pass it in the option using: [instance], which resets it for each attempt.';

export function unsafeRetry(schema: EntitySchema, what: string): TacitError {
  return new TacitError(
    'UNSAFE_RETRY',
    `A ${schema.name} from outside the transaction ${what}, so nothing is stored. ${FIX}`,
  );
}

export function differsOnRerun(schema: EntitySchema, property: string): TacitError {
  return unsafeRetry(
    schema,
    `has another value of "${property}" in this attempt than in an earlier one, as when an edit runs twice`,
  );
}

export function notYetCompared(schema: EntitySchema): TacitError {
  return unsafeRetry(schema, 'was first saved in a rerun, and earlier attempts may have edited it too');
}

/** Tacit's own version and timestamps differ between attempts, and harmlessly. */
export function isProgramField({ role }: FieldSchema): boolean {
  return role === undefined || role === 'id';
}

/** Compares what the attempts of one transaction save from one outer instance, which keeps the edits of them all. */
class SaveRetryCheck implements CommitCheck {
  readonly #tx: TransactionRunner;
  readonly #tracked: TrackedInstance;
  /** The saves of the earlier attempt that got furthest. */
  #earlier: readonly Saved[] = [];
  #current: Saved[] = [];
  #attempt: Attempt | undefined;

  constructor(tx: TransactionRunner, tracked: TrackedInstance) {
    this.#tx = tx;
    this.#tracked = tracked;
  }

  record(attempt: Attempt, saved: Saved): void {
    this.#moveTo(attempt);
    const before = this.#earlier[this.#current.length];
    this.#current.push(saved);
    const differing = before?.changes.find(
      ({ path, field }) =>
        isProgramField(field) && !sameStored(storedAt(before.document, path), storedAt(saved.document, path)),
    );
    if (differing === undefined) return;
    const error = differsOnRerun(this.#tracked.schema, differing.property);
    attempt.doom(error);
    throw error;
  }

  beforeCommit(attempt: Attempt): void {
    if (attempt.number === 1) return;
    this.#moveTo(attempt);
    const { schema, state } = this.#tracked;
    const before = this.#earlier.at(-1)?.document;
    const now = this.#current.at(-1)?.document;
    if (now === undefined) return this.#checkSkippedSave(attempt);
    const differing =
      before &&
      schema.fields.find((field) => isProgramField(field) && !sameStored(before[field.stored], now[field.stored]));
    if (before !== undefined && differing === undefined) return;
    if (differing !== undefined && this.#current.length <= this.#earlier.length)
      throw differsOnRerun(schema, differing.property);
    // An instance of unknown age that a check run has not met before was built by that run.
    if (before === undefined && state.loadedAtAttempt === undefined && this.#tx.verificationAttempts > 0) return;
    retryToVerify(this.#tx, attempt, notYetCompared(schema));
  }

  /** As in `if (!order.paid) { order.paid = true; await order.save(); }`, whose rerun would commit nothing. */
  #checkSkippedSave(attempt: Attempt): void {
    const { schema, state } = this.#tracked;
    if (state.loadedAtAttempt === undefined || state.isLoadedIn(attempt) || state.written?.outcome === attempt.outcome)
      return;
    const lost = this.#earlier.flatMap(({ changes }) => changes).find(({ field }) => isProgramField(field));
    if (lost === undefined) return;
    throw unsafeRetry(
      schema,
      `had "${lost.property}" saved by an earlier attempt but not by this one, which still saw the edit`,
    );
  }

  #moveTo(attempt: Attempt): void {
    if (attempt === this.#attempt) return;
    if (this.#current.length >= this.#earlier.length) this.#earlier = this.#current;
    this.#current = [];
    this.#attempt = attempt;
  }
}

/** Whether a save must be compared with those of other attempts. */
export function needsRetryCheck({ tx, attempt }: TransactionScope, { state }: TrackedInstance): boolean {
  return !tx.isManual && !state.isLoadedIn(attempt);
}

/** Throws `UNSAFE_RETRY` if an earlier attempt saved something else at this point. */
export function recordSave({ tx, attempt }: TransactionScope, tracked: TrackedInstance, saved: Saved): void {
  let check = tx.commitChecks.get(tracked.instance) as SaveRetryCheck | undefined;
  if (check === undefined) tx.commitChecks.set(tracked.instance, (check = new SaveRetryCheck(tx, tracked)));
  check.record(attempt, saved);
}
