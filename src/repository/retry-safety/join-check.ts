import { codecOf } from '../../codec/index.js';
import type { EntitySchema } from '../../schema/index.js';
import { type Attempt, type CommitCheck, retryToVerify, type TransactionRunner } from '../../transaction/index.js';
import { differsOnRetry, notYetCompared } from './errors.js';
import { isProgramField } from './save-history.js';
import type { Baseline, UsingHold } from './using-holds.js';

/** A joining scope takes its baseline after the edits of the code around the scope, and a retry repeats those edits. */
class JoinRetryCheck implements CommitCheck {
  readonly #schema: EntitySchema;
  readonly #first: Baseline;
  readonly #firstAttempt: number;

  constructor(schema: EntitySchema, first: Baseline, attempt: Attempt) {
    this.#schema = schema;
    this.#first = first;
    this.#firstAttempt = attempt.number;
  }

  compare(instance: object, attempt: Attempt): void {
    const differing = codecOf(this.#schema).changedSince(instance, this.#first.values).find(isProgramField);
    if (differing === undefined) return;
    const error = differsOnRetry(this.#schema, differing.property);
    attempt.doom(error);
    throw error;
  }

  beforeCommit(attempt: Attempt): void {
    const { edited, snapshot } = this.#first;
    const mayBeEditedTwice = edited.length > 0 || snapshot.stored === undefined;
    if (attempt.number === 1 || attempt.number !== this.#firstAttempt || !mayBeEditedTwice) return;
    if (snapshot.loadedAtAttempt === undefined && attempt.isVerification) return;
    retryToVerify(attempt, notYetCompared(this.#schema));
  }
}

const checks = new WeakMap<TransactionRunner, WeakMap<object, JoinRetryCheck>>();

/** Throws `UNSAFE_RETRY` if the instance came to a joining scope with other values in an earlier attempt. */
export function checkJoiningBaseline(
  { tx, attempt, baseline }: UsingHold,
  instance: object,
  schema: EntitySchema,
): void {
  const byInstance = checks.get(tx) ?? new WeakMap<object, JoinRetryCheck>();
  const earlier = byInstance.get(instance);
  if (earlier !== undefined) return earlier.compare(instance, attempt);
  const check = new JoinRetryCheck(schema, baseline, attempt);
  checks.set(tx, byInstance.set(instance, check));
  tx.addCommitCheck(check);
}
