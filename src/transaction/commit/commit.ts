import type { ClientSession } from 'mongodb';
import type { TransactionKey } from '../entry/transaction-key.js';
import { commitWasLost, hasLabel, TRANSIENT } from '../errors.js';
import { backoffMS } from '../retry/backoff.js';
import type { TransactionRunner } from '../retry/runner.js';
import { isNoSuchTransaction, isRefusal, isUnreplicatedCommit, isWorthRepeating, wasNeverSent } from './answers.js';
import { abortAgain } from './clean-up.js';
import { watchForRepeat } from './driver-internals.js';
import { leavingTimeToSettle, settleByKey } from './settle-by-key.js';

export interface CommitFailure {
  readonly outcome: 'aborted' | 'unknown';
  readonly error: unknown;
}

/** After a timeout or a signal, Tacit waits this long for a commit in flight, whose result would otherwise be unknown. */
const GRACE_MS = 10_000;

/** Sends the commits of one attempt, and works out from all their answers whether the attempt is stored. */
export class CommitSender {
  readonly #tx: TransactionRunner;
  readonly #session: ClientSession;
  readonly #send: () => Promise<void>;
  readonly #wasRepeatedByDriver: () => boolean;
  /** Set once a commit that failed may have reached the server. */
  #doubt: CommitFailure | undefined;
  /** Whether the server has said that the primary committed. No later answer can then show a rollback. */
  #hasCommittedOnPrimary = false;
  #hasEndedOnServer = false;
  #inFlight: Promise<unknown> | undefined;

  constructor(tx: TransactionRunner, session: ClientSession, send: () => Promise<void>) {
    this.#tx = tx;
    this.#session = session;
    this.#send = send;
    this.#wasRepeatedByDriver = watchForRepeat(session);
  }

  /** Whether an answer has shown that the server holds no more locks for the transaction. */
  get hasEndedOnServer(): boolean {
    return this.#hasEndedOnServer;
  }

  /** A command that Tacit has stopped waiting for, and that the driver is still working on. */
  get inFlight(): Promise<unknown> | undefined {
    return this.#inFlight;
  }

  /** Gives undefined on success. */
  commit(): Promise<CommitFailure | undefined> {
    const { key, settings } = this.#tx;
    return key === undefined ? this.#repeatCommit(settings.commitRetries) : this.#commitWithKey(key);
  }

  /** The key settles every kind of doubt, so the commit is repeated only once, which is cheaper if it works. */
  async #commitWithKey(key: TransactionKey): Promise<CommitFailure | undefined> {
    const failure = await this.#repeatCommit(Math.min(this.#tx.settings.commitRetries, 1));
    if (failure?.outcome !== 'unknown') return failure;
    const outcome = await settleByKey(this.#tx, key, this.#hasEndedOnServer ? undefined : this.#session);
    if (outcome === 'unknown') return failure;
    this.#hasEndedOnServer = true;
    this.#tx.discardSession();
    return outcome === 'aborted' ? { outcome, error: commitWasLost(failure.error) } : undefined;
  }

  /** Commits, and repeats only the commit while its result is unknown. */
  async #repeatCommit(maxRepeats: number): Promise<CommitFailure | undefined> {
    const { interruption } = this.#tx;
    let repeats = 0;
    for (let round = 0; ; round++) {
      try {
        await this.#await(this.#send());
        this.#hasEndedOnServer = true;
        return undefined;
      } catch (error) {
        const isOnlyCommit = this.#doubt === undefined && !this.#wasRepeatedByDriver();
        if (!isOnlyCommit || !wasNeverSent(error)) {
          if (await this.#showsRollback(error, isOnlyCommit)) return { outcome: 'aborted', error };
          this.#doubt = { outcome: 'unknown', error };
          const isSettledByRepeat = isOnlyCommit && this.#hasCommittedOnPrimary && isRefusal(error);
          if (repeats++ >= maxRepeats || !(isWorthRepeating(error) || isSettledByRepeat)) return this.#doubt;
        }
      }
      await interruption.sleep(backoffMS(round)).catch(() => undefined);
      const { reason } = interruption;
      if (reason !== undefined) return this.#doubt ?? { outcome: 'aborted', error: reason.error };
    }
  }

  async #showsRollback(error: unknown, isOnlyCommit: boolean): Promise<boolean> {
    if (isUnreplicatedCommit(error)) this.#noteCommitted();
    if (this.#hasCommittedOnPrimary) return false;
    if (isNoSuchTransaction(error)) return true;
    // Any other refusal speaks of one commit alone, and an earlier commit may have succeeded.
    if (!isOnlyCommit || !isRefusal(error)) return false;

    // The error does not prove that the commit had no effect, so an abort asks. Another router would not know, so on a
    // sharded cluster the label decides, as in MongoDB's specification, unless a key can tell.
    const { client, deployment } = this.#tx.connection;
    if (deployment.kind === 'sharded') return hasLabel(error, TRANSIENT) && this.#tx.key === undefined;
    const answer = await this.#await(abortAgain(client, this.#session)).catch(() => 'unknown');
    if (answer === 'committed') this.#noteCommitted();
    if (answer === 'aborted') this.#hasEndedOnServer = true;
    return answer === 'aborted';
  }

  #noteCommitted(): void {
    this.#hasCommittedOnPrimary = this.#hasEndedOnServer = true;
  }

  #await<Result>(command: Promise<Result>): Promise<Result> {
    const forget = (): void => void (this.#inFlight = undefined);
    this.#inFlight = command.then(forget, forget);
    const tx = this.#tx;
    return tx.interruption.race(tx.key === undefined ? command : leavingTimeToSettle(tx, command), GRACE_MS);
  }
}
