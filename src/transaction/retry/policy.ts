import { findCause, TacitError } from '../../errors/index.js';
import { sleep } from '../../runtime/index.js';
import { retryChannel, type RetryEvent, type WaitEvent, waitSpan } from '../../tracing/index.js';
import type { Attempt, RetryRequest } from '../attempt/attempt.js';
import { hasLabel, keyStillTaken, retriesExhausted, TRANSIENT } from '../errors.js';
import { backoffMS } from './backoff.js';
import { FutilityCheck } from './futility.js';
import type { TransactionRunner } from './runner.js';
import { TENURE_MS } from './turns.js';

/** After this many waits for a turn, each further wait counts as a retry. */
const MAX_UNCOUNTED_TURNS = 50;
/** This many retries wait for their turn without a pause. If conflicts go on, the rival is not in the queue. */
const MAX_RETRIES_WITHOUT_PAUSE = 2;

/** Has an attempt rolled back and retried, uncounted. The caller gets `error` if that happens too often. */
export function markForVerification(attempt: Attempt, error: TacitError): void {
  attempt.doom(error, { reason: 'check', error });
}

/** Ends an attempt so that the next attempt can be compared with it. */
export function retryToVerify(attempt: Attempt, error: TacitError): never {
  markForVerification(attempt, error);
  throw error;
}

/** Decides whether a failed attempt is followed by another, and waits until the next attempt may begin. */
export class RetryPolicy {
  readonly #tx: TransactionRunner;
  #futility: FutilityCheck | undefined;
  #retries = 0;
  #turnsAwaited = 0;
  #keyWaits = 0;
  #attempts = 0;
  #lastConflict: { readonly error: unknown; readonly isOverKey: boolean } | undefined;

  constructor(tx: TransactionRunner) {
    this.#tx = tx;
    if (tx.connection.strictMode && tx.canRetry) tx.addCommitCheck({ beforeCommit: retryForStrictMode });
  }

  /** Gives the next attempt. Throws what the caller gets if there is to be none. */
  async retry(failed: Attempt, error: unknown): Promise<Attempt> {
    const tx = this.#tx;
    const request = afterCommitAhead(retryRequestFor(failed, error), tx.turns.takeCommitAhead());
    this.#attempts = failed.number;
    if (request === undefined) throw error;
    const { reason } = request;
    const isOverKey = tx.key?.isTaken === true;
    if (reason === 'transient' || reason === 'turn') this.#lastConflict = { error, isOverKey };
    tx.interruption.throwIfRaised();
    (this.#futility ??= new FutilityCheck()).assertWorthRetrying(failed, request, error);
    if (isOverKey) return await this.#waitForKey(failed, error);
    const isCounted = reason === 'transient' || (reason === 'turn' && ++this.#turnsAwaited > MAX_UNCOUNTED_TURNS);
    if (isCounted && this.#retries++ >= tx.settings.retries) {
      throw retriesExhausted(failed.number, `retries (${tx.settings.retries})`, error, request.suspectsParent);
    }
    await this.#announce(failed.number, reason, error);
    if (request.prepare !== undefined) await tx.interruption.race(request.prepare());
    await this.#pause(request, isCounted);
    return tx.beginAttempt(reason === 'check');
  }

  async waitForTurns(): Promise<void> {
    const { turns, interruption } = this.#tx;
    await this.#wait('turn', () => interruption.race(turns.acquire()));
  }

  /** Gives the caller's error. A timeout that follows a conflict is reported as `RETRIES_EXHAUSTED`, with the conflict. */
  explain(error: unknown): unknown {
    if (this.#lastConflict === undefined || !this.#tx.isTimeout(error)) return error;
    const { timeoutMS } = this.#tx.settings;
    if (this.#lastConflict.isOverKey) return keyStillTaken(timeoutMS, this.#lastConflict.error);
    return retriesExhausted(this.#attempts, `time (timeoutMS: ${timeoutMS})`, this.#lastConflict.error);
  }

  /** Another call with the same idempotency key is running. Waiting for that call is bounded by `timeoutMS` alone. */
  async #waitForKey(failed: Attempt, error: unknown): Promise<Attempt> {
    const tx = this.#tx;
    await this.#announce(failed.number, 'turn', error);
    // The other call may be queueing for the instances in `using`.
    tx.turns.release();
    await this.#wait('turn', () => tx.interruption.sleep(backoffMS(++this.#keyWaits)));
    if (tx.takesTurns && tx.turns.lacksSome) await this.waitForTurns();
    return tx.beginAttempt();
  }

  async #pause({ documents = [], likely = [] }: RetryRequest, isCounted: boolean): Promise<void> {
    const { turns, takesTurns, interruption } = this.#tx;
    // A conflict that was lost in spite of the turn is with another process, where no queue reaches.
    const queues = takesTurns && documents.some((document) => !turns.hasQueuedFor(document));
    if (queues) {
      turns.wantHeld();
      for (const document of [...documents, ...likely]) turns.want(document);
    }
    if (isCounted && (!queues || this.#retries > MAX_RETRIES_WITHOUT_PAUSE)) {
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

/** Whether Tacit itself wants the retry, which is then due whatever the callback made of its error. */
export function isOwnRetry(request: RetryRequest | undefined): boolean {
  return request?.reason === 'check' || request?.reason === 'sync';
}

function retryRequestFor({ outcome, retry, finalizer }: Attempt, error: unknown): RetryRequest | undefined {
  if (outcome.value !== 'aborted') return undefined;
  const wraps = (own: unknown): boolean => findCause(error, (candidate) => candidate === own) !== undefined;
  if (retry !== undefined) return isOwnRetry(retry) || wraps(retry.error) ? retry : undefined;
  const refusal = finalizer.failure?.error;
  const isTransient = !(refusal instanceof TacitError) && hasLabel(refusal, TRANSIENT);
  return isTransient && wraps(refusal) ? { reason: 'transient', error: refusal } : undefined;
}

/**
 * A transaction may get a document's turn before the last holder's commit is answered. If the transaction conflicts
 * with that commit, it waits for the answer and does not count a retry.
 */
function afterCommitAhead(
  request: RetryRequest | undefined,
  ahead: Promise<unknown> | undefined,
): RetryRequest | undefined {
  if (ahead === undefined || request?.reason !== 'transient' || !request.documents?.length) return request;
  const prepare = async (): Promise<void> => void (await Promise.race([ahead, sleep(TENURE_MS, { ref: false })]));
  return { ...request, reason: 'turn', prepare };
}

function retryForStrictMode(attempt: Attempt): void {
  if (attempt.number > 1) return;
  const message = 'Strict mode rolls the first attempt back, to show that the callback is safe to run again.';
  retryToVerify(attempt, new TacitError('UNSAFE_RETRY', message));
}
