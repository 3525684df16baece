import { setTimeout as delay } from 'node:timers/promises';
import { findCause, messageOf, TacitError } from '../../errors/index.js';
import { retryChannel, type RetryEvent, type WaitEvent, waitSpan } from '../../tracing/index.js';
import type { Attempt, Rerun } from '../attempt/attempt.js';
import { backoffMS } from './backoff.js';
import type { Ending } from '../commit/finalizer.js';
import { abortedInNative, blockedByParent, hasLabel, retriesExhausted, TRANSIENT } from '../errors.js';
import type { Run } from './runner.js';
import { TENURE_MS } from './turns.js';

/** How long conflicts may go on in a collection that a suspended parent has written before it is taken to be the cause. */
export const PARENT_PATIENCE_MS = 1_500;
const MAX_CHECKS = 3;

/** Has an attempt rolled back and run again, uncounted. `error` stands if that happens too often in a row. */
export function doomForCheck(run: Run, attempt: Attempt, error: TacitError): void {
  attempt.doom(error, run.checks >= MAX_CHECKS ? undefined : { reason: 'check', error });
}

/** Ends an attempt that is only there to be compared with the next. */
export function demandCheck(run: Run, attempt: Attempt, error: TacitError): never {
  doomForCheck(run, attempt, error);
  throw error;
}

/** Decides whether a failed attempt is followed by another, and waits until it may be. */
export class RetryPolicy {
  readonly #run: Run;
  #retries = 0;
  #attempts = 0;
  #last: { readonly error: unknown } | undefined;
  #suspectSince: number | undefined;
  #wasAbortedUnseen = false;

  constructor(run: Run) {
    this.#run = run;
    if (run.host.rehearses && run.canRetry) run.watchers.set(RetryPolicy, { vet: (attempt) => rehearse(run, attempt) });
  }

  /** Resolves when the next attempt may begin. Throws what the caller gets if there is to be none. */
  async afterFailure(attempt: Attempt, ending: Ending, error: unknown): Promise<void> {
    const run = this.#run;
    const rerun = behindCommit(rerunFor(attempt, ending, error), run.turns.takeCommitAhead());
    this.#attempts = attempt.number;
    if (rerun === undefined) throw error;
    if (rerun.reason === 'transient' || rerun.reason === 'turn') this.#last = { error };
    run.interruption.throwIfRaised();
    this.#giveUpIfFutile(attempt, rerun, error);
    if (rerun.reason === 'transient' && this.#retries++ >= run.settings.retries) {
      throw retriesExhausted(attempt.number, `retries (${run.settings.retries})`, error, rerun.suspectsParent);
    }
    run.checks = rerun.reason === 'check' ? run.checks + 1 : 0;
    await this.#announce(attempt.number, rerun.reason, error);
    if (rerun.prepare !== undefined) await run.interruption.race(rerun.prepare());
    await this.#pause(rerun);
  }

  async waitForTurns(): Promise<void> {
    const { turns, interruption } = this.#run;
    await this.#wait('turn', () => interruption.race(turns.acquire()));
  }

  /** Time that runs out after a retry was spent on retrying. */
  explain(error: unknown): unknown {
    if (this.#last === undefined || !this.#run.isTimeout(error)) return error;
    return retriesExhausted(this.#attempts, `time (timeoutMS: ${this.#run.settings.timeoutMS})`, this.#last.error);
  }

  /** Two kinds of transient error would come back in every attempt until the timeout. */
  #giveUpIfFutile(attempt: Attempt, rerun: Rerun, error: unknown): void {
    const now = performance.now();
    this.#suspectSince = rerun.suspectsParent ? (this.#suspectSince ?? now) : undefined;
    if (now - (this.#suspectSince ?? now) > PARENT_PATIENCE_MS) throw blockedByParent(error);
    const wasAbortedUnseen = attempt.hasRunNative && /has been aborted/.test(messageOf(rerun.error));
    if (wasAbortedUnseen && this.#wasAbortedUnseen) throw abortedInNative(rerun.error);
    this.#wasAbortedUnseen = wasAbortedUnseen;
  }

  async #pause({ reason, documents = [], likely = [] }: Rerun): Promise<void> {
    const { turns, takesTurns, interruption } = this.#run;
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
    const { id, settings, host, interruption } = this.#run;
    if (retryChannel.hasSubscribers) {
      retryChannel.publish({ transactionId: id, attempt, reason, error } satisfies RetryEvent);
    }
    const { onRetry } = settings;
    if (onRetry === undefined) return;
    const notify = async (): Promise<unknown> => await onRetry(error, attempt);
    await interruption.race(notify().catch((failure: unknown) => host.report(failure)));
  }

  #wait(reason: WaitEvent['reason'], wait: () => Promise<void>): Promise<void> {
    return waitSpan.active ? waitSpan.around({ transactionId: this.#run.id, reason }, wait) : wait();
  }
}

function rerunFor(attempt: Attempt, ending: Ending, error: unknown): Rerun | undefined {
  if (attempt.fate.outcome !== 'aborted') return undefined;
  const wraps = (own: unknown): boolean => findCause(error, (candidate) => candidate === own) !== undefined;
  const { rerun } = attempt;
  if (rerun !== undefined) {
    // A rerun of Tacit's own making is due whatever the callback made of its error.
    return rerun.reason === 'check' || rerun.reason === 'sync' || wraps(rerun.error) ? rerun : undefined;
  }
  const refusal = ending.failure?.error;
  const isTransient = !(refusal instanceof TacitError) && hasLabel(refusal, TRANSIENT);
  return isTransient && wraps(refusal) ? { reason: 'transient', error: refusal } : undefined;
}

/** A conflict with the commit that passed the turn on is giving way too. */
function behindCommit(rerun: Rerun | undefined, ahead: Promise<unknown> | undefined): Rerun | undefined {
  if (ahead === undefined || rerun?.reason !== 'transient' || !rerun.documents?.length) return rerun;
  const prepare = async (): Promise<void> =>
    void (await Promise.race([ahead, delay(TENURE_MS, undefined, { ref: false })]));
  return { ...rerun, reason: 'turn', prepare };
}

function rehearse(run: Run, attempt: Attempt): void {
  if (attempt.number > 1) return;
  const message = 'Strict mode rolls the first attempt back, to show that the callback is safe to run again.';
  demandCheck(run, attempt, new TacitError('UNSAFE_RETRY', message));
}
