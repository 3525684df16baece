import type { Document } from 'mongodb';
import { sameStored, storedAt } from '../../codec/index.js';
import type { FieldSchema } from '../../schema/index.js';
import { type Attempt, context, retryToVerify, type TransactionRunner } from '../../transaction/index.js';
import type { TrackedInstance } from '../instance/state.js';
import { differsOnRetry, notYetCompared, skippedOnRetry } from './errors.js';
import { setTripwire } from './tripwire.js';

/** What one save stored. */
export interface Saved {
  readonly document: Document;
  /** The paths that the save set or unset. */
  readonly changes: readonly { readonly path: string; readonly property: string; readonly field: FieldSchema }[];
}

/** Tacit's own version and timestamps differ between attempts, and harmlessly. */
export function isProgramField({ role }: FieldSchema): boolean {
  return role === undefined || role === 'id';
}

/**
 * What the attempts of one transaction have saved from one instance. An instance that a later attempt uses again keeps
 * the edits of the earlier attempts, so that attempt must save the same values.
 */
export class SaveHistory {
  readonly #tracked: TrackedInstance;
  /** The saves of the earlier attempt that got furthest. */
  #earlier: readonly Saved[] = [];
  #current: Saved[] = [];
  /** Whether attempts after the one that saved the instance are known to use the instance too. */
  #isCarriedOver: boolean;
  #removeTripwire: (() => void) | undefined;

  constructor(tracked: TrackedInstance, attempt: Attempt) {
    const { state } = tracked;
    this.#tracked = tracked;
    this.#isCarriedOver = state.loadedAtAttempt !== undefined && !state.isLoadedIn(attempt);
  }

  /** Throws `UNSAFE_RETRY` if an earlier attempt saved something else at this point. */
  record(attempt: Attempt, saved: Saved): void {
    const before = this.#earlier[this.#current.length];
    this.#current.push(saved);
    if (before === undefined || this.#tracked.state.isLoadedIn(attempt)) return;
    const differing = before.changes.find(
      ({ path, field }) =>
        isProgramField(field) && !sameStored(storedAt(before.document, path), storedAt(saved.document, path)),
    );
    if (differing === undefined) return;
    const error = differsOnRetry(this.#tracked.schema, differing.property);
    attempt.doom(error);
    throw error;
  }

  /**
   * An instance that the failed attempt loaded is usually dropped with that attempt, but a cache may hand the instance
   * to the retry. A retry that then skips the save never shows the instance to Tacit, so only a read can tell.
   */
  beforeRetry(tx: TransactionRunner): void {
    if (this.#current.length >= this.#earlier.length) this.#earlier = this.#current;
    this.#current = [];
    if (this.#isCarriedOver || this.#removeTripwire !== undefined) return;
    const { instance, schema } = this.#tracked;
    const properties = schema.fields.map(({ property }) => property);
    this.#removeTripwire = setTripwire(instance, properties, () => {
      const { scope } = context.current;
      if (scope?.tx !== tx || scope.attempt.isClosed) return;
      this.#isCarriedOver = true;
      this.dispose();
    });
  }

  dispose(): void {
    this.#removeTripwire?.();
  }

  /** Is called for retries only. */
  beforeCommit(attempt: Attempt): void {
    const { schema, state } = this.#tracked;
    if (state.isLoadedIn(attempt)) return;
    const before = this.#earlier.at(-1)?.document;
    const now = this.#current.at(-1)?.document;
    if (now === undefined) return this.#assertNoSaveSkipped(attempt);
    const differing =
      before &&
      schema.fields.find((field) => isProgramField(field) && !sameStored(before[field.stored], now[field.stored]));
    if (before !== undefined && differing === undefined) return;
    if (differing !== undefined && this.#current.length <= this.#earlier.length) {
      throw differsOnRetry(schema, differing.property);
    }
    // Plain classes have no creation time. If no earlier attempt saved this instance, assume that this verification
    // attempt created the instance.
    if (before === undefined && state.loadedAtAttempt === undefined && attempt.isVerification) return;
    retryToVerify(attempt, notYetCompared(schema));
  }

  /** As in `if (!order.paid) { order.paid = true; await order.save(); }`, whose retry would commit nothing. */
  #assertNoSaveSkipped(attempt: Attempt): void {
    const { schema, state } = this.#tracked;
    if (!this.#isCarriedOver || state.written?.outcome === attempt.outcome) return;
    const lost = this.#earlier.flatMap(({ changes }) => changes).find(({ field }) => isProgramField(field));
    if (lost !== undefined) throw skippedOnRetry(schema, lost.property);
  }
}
