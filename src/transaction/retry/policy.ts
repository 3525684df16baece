import { setTimeout as delay } from 'node:timers/promises';
import { findCause, messageOf, TacitError } from '../../errors/index.js';
import { retryChannel, type RetryEvent, type WaitEvent, waitSpan } from '../../tracing/index.js';
import type { Attempt, RetryRequest } from '../attempt/attempt.js';
import { backoffMS } from './backoff.js';
import type { AttemptFinalizer } from '../commit/finalizer.js';
import { abortedInNative, blockedByParent, hasLabel, retriesExhausted, TRANSIENT } from '../errors.js';
import type { TransactionRunner } from './runner.js';
import { TENURE_MS } from './turns.js';

/** How long conflicts may go on in a collection that a suspended parent has written before it is taken to be the cause. */
export const PARENT_PATIENCE_MS = 1_500;
const MAX_VERIFICATION_ATTEMPTS = 3;

/** Has an attempt rolled back and run again, uncounted. `error` stands if that happens too often in a row. */
export function markForVerification(tx: TransactionRunner, attempt: Attempt, error: TacitError): void {
  attempt.doom(error, tx.verificationAttempts >= MAX_VERIFICATION_ATTEMPTS ? undefined : { reason: 'check', error });
}

/** Ends an attempt that is only there to be compared with the next. */
export function retryToVerify(tx: TransactionRunner, attempt: Attempt, error: TacitError): never {
  markForVerification(tx, attempt, error);
  throw error;
}

/** Decides whether a failed attempt is followed by another, and waits until it may be. */
export class RetryPolicy {
  readonly #tx: TransactionRunner;
  #retries = 0;
  #attempts = 0;
  #last: { readonly error: unknown } | undefined;
  #suspectSince: number | undefined;
  #wasAbortedUnseen = false;

  constructor(tx: TransactionRunner) {
    this.#tx = tx;
    if (tx.connection.strictMode && tx.canRetry)
      tx.commitChecks.set(RetryPolicy, { beforeCommit: (attempt) => retryForStrictMode(tx, attempt) });
  }

  /** Resolves when the next attempt may begin. Throws what the caller gets if there is to be none. */
  async afterFailure(attempt: Attempt, finalizer: AttemptFinalizer, error: unknown): Promise<void> {
    const tx = this.#tx;
    const retry = behindCommit(retryRequestFor(attempt, finalizer, error), tx.turns.takeCommitAhead());
    this.#attempts = attempt.number;
    if (retry === undefined) throw error;
    if (retry.reason === 'transient' || retry.reason === 'turn') this.#last = { error };
    tx.interruption.throwIfRaised();
    this.#giveUpIfFutile(attempt, retry, error);
    if (retry.reason === 'transient' && this.#retries++ >= tx.settings.retries) {
      throw retriesExhausted(attempt.number, `retries (${tx.settings.retries})`, error, retry.suspectsParent);
    }
    tx.verificationAttempts = retry.reason === 'check' ? tx.verificationAttempts + 1 : 0;
    await this.#announce(attempt.number, retry.reason, error);
    if (retry.prepare !== undefined) await tx.interruption.race(retry.prepare());
    await this.#pause(retry);
  }

  async waitForTurns(): Promise<void> {
    const { turns, interruption } = this.#tx;
    await this.#wait('turn', () => interruption.race(turns.acquire()));
  }

  /** Time that runs out after a retry was spent on retrying. */
  explain(error: unknown): unknown {
    if (this.#last === undefined || !this.#tx.isTimeout(error)) return error;
    return retriesExhausted(this.#attempts, `time (timeoutMS: ${this.#tx.settings.timeoutMS})`, this.#last.error);
  }

  /** Two kinds of transient error would come back in every attempt until the timeout. */
  #giveUpIfFutile(attempt: Attempt, retry: RetryRequest, error: unknown): void {
    const now = performance.now();
    this.#suspectSince = retry.suspectsParent ? (this.#suspectSince ?? now) : undefined;
    if (now - (this.#suspectSince ?? now) > PARENT_PATIENCE_MS) throw blockedByParent(error);
    const wasAbortedUnseen = attempt.hasRunNative && /has been aborted/.test(messageOf(retry.error));
    if (wasAbortedUnseen && this.#wasAbortedUnseen) throw abortedInNative(retry.error);
    this.#wasAbortedUnseen = wasAbortedUnseen;
  }

  async #pause({ reason, documents = [], likely = [] }: RetryRequest): Promise<void> {
    const { turns, takesTurns, interruption } = this.#tx;
    // A conflict that was lost in spite of the turn is with another process, where no queue reaches.
    const queues = takesTurns && documents.some((document) => !turns.hasQueuedFor(document));
    if (queues) {
      turns.wantHeld();
      for (const document of [...documents, ...likely]) turns.want(document);
    } else if (reason === 'transient') {
      await this.#wait('backoff', () => interruption.sleep(backoffMS(this.#retries)));
    }
    if (takesTurns && turns.lacksSome) await this.waitForTurns();
  }

  async #announce(attempt: number, reason: RetryEvent['reason'], error: unknown): Promise<void> {
    const { id, settings, connection, interruption } = this.#tx;
    if (retryChannel.hasSubscribers) {
      retryChannel.publish({ transactionId: id, attempt, reason, error } satisfies RetryEvent);
    }
    const { onRetry } = settings;
    if (onRetry === undefined) return;
    const notify = async (): Promise<unknown> => await onRetry(error, attempt);
    await interruption.race(notify().catch((failure: unknown) => connection.report(failure)));
  }

  #wait(reason: WaitEvent['reason'], wait: () => Promise<void>): Promise<void> {
    return waitSpan.active ? waitSpan.around({ transactionId: this.#tx.id, reason }, wait) : wait();
  }
}

function retryRequestFor(attempt: Attempt, finalizer: AttemptFinalizer, error: unknown): RetryRequest | undefined {
  if (attempt.outcome.value !== 'aborted') return undefined;
  const wraps = (own: unknown): boolean => findCause(error, (candidate) => candidate === own) !== undefined;
  const { retry } = attempt;
  if (retry !== undefined) {
    // A rerun of Tacit's own making is due whatever the callback made of its error.
    return retry.reason === 'check' || retry.reason === 'sync' || wraps(retry.error) ? retry : undefined;
  }
  const refusal = finalizer.failure?.error;
  const isTransient = !(refusal instanceof TacitError) && hasLabel(refusal, TRANSIENT);
  return isTransient && wraps(refusal) ? { reason: 'transient', error: refusal } : undefined;
}

/** A conflict with the commit that passed the turn on is giving way too. */
function behindCommit(retry: RetryRequest | undefined, ahead: Promise<unknown> | undefined): RetryRequest | undefined {
  if (ahead === undefined || retry?.reason !== 'transient' || !retry.documents?.length) return retry;
  const prepare = async (): Promise<void> =>
    void (await Promise.race([ahead, delay(TENURE_MS, undefined, { ref: false })]));
  return { ...retry, reason: 'turn', prepare };
}

function retryForStrictMode(tx: TransactionRunner, attempt: Attempt): void {
  if (attempt.number > 1) return;
  const message = 'Strict mode rolls the first attempt back, to show that the callback is safe to run again.';
  retryToVerify(tx, attempt, new TacitError('UNSAFE_RETRY', message));
}
