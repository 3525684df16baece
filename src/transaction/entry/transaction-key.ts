import { WriteConcern } from 'mongodb';
import { TacitError } from '../../errors/index.js';
import type { Attempt } from '../attempt/attempt.js';
import type { Propagation, Settings } from '../options.js';

/** An idempotency key, as the transaction sees it. */
export interface TransactionKey {
  /** Whether the last claim failed because another call's transaction holds the key. */
  readonly isTaken: boolean;
  /** Runs before the first attempt. */
  prepare(): Promise<void> | undefined;
  /** Runs first in each attempt. Gives the stored result if there is one, and the callback is then skipped. */
  claim(): Promise<{ readonly result: unknown } | undefined>;
  /** Adds the callback's result to the attempt, as a call that commit waits for. Throws if it cannot be stored. */
  store(result: unknown, attempt: Attempt): void;
  /**
   * Tells whether a majority has the last attempt. After `aborted`, the attempt can no longer commit. Rejects if the
   * server gives no answer within `maxTimeMS`, as it will not while the attempt is open there.
   */
  settle(maxTimeMS: number): Promise<'committed' | 'aborted' | 'unknown'>;
}

/** A key stands for the outcome of a whole transaction, so its scope must start one. */
export function assertStartsTransaction(propagation: Propagation, isInside: boolean): void {
  const needsParent = ['mandatory', 'supports', 'not_supported', 'never'].includes(propagation);
  if (propagation === 'requires_new' || !(needsParent || isInside)) return;
  throw new TacitError(
    isInside ? 'NOT_ALLOWED_IN_TRANSACTION' : 'INVALID_ARGUMENT',
    `This scope has an idempotencyKey, but with propagation '${propagation}' it would not start a transaction of its ` +
      "own here. Put the key on the outermost transaction, or use propagation: 'requires_new'.",
  );
}

/** A key that a failover could take back would let the request run twice. */
export function withMajority(settings: Settings): Settings {
  const { w = 1, wtimeoutMS, journal } = settings.writeConcern ?? {};
  if (w === 1 || w === 'majority')
    return { ...settings, writeConcern: new WriteConcern('majority', wtimeoutMS, journal) };
  throw new TacitError(
    'INVALID_ARGUMENT',
    `A transaction with an idempotencyKey commits at w: 'majority', which may not meet its write concern w: ${w}. ` +
      "Give the transaction writeConcern: { w: 'majority' }.",
  );
}

export function commitWithKey(): TacitError {
  return new TacitError(
    'NOT_ALLOWED_IN_TRANSACTION',
    'A transaction with an idempotencyKey stores what its callback returns, so the callback cannot commit it. ' +
      'Return instead, and put later work in db.afterCommit(fn).',
  );
}
