import { type ClientSession, MongoNetworkError, MongoServerError, MongoServerSelectionError } from 'mongodb';
import { backoffMS } from '../retry/backoff.js';
import { hasLabel, TRANSIENT } from '../errors.js';
import type { Interruption } from '../retry/interruption.js';

export interface CommitFailure {
  readonly outcome: 'aborted' | 'unknown';
  readonly error: unknown;
}

export interface CommitRequest {
  readonly session: ClientSession;
  readonly send: () => Promise<void>;
  readonly repeats: number;
  readonly interruption: Interruption;
  /** The failure of an earlier commit of this attempt, which may have taken effect. */
  readonly doubt: CommitFailure | undefined;
}

const UNKNOWN = 'UnknownTransactionCommitResult';
/** MaxTimeMSExpired, UnknownReplWriteConcern and UnsatisfiableWriteConcern would only fail the same way again. */
const NOT_REPEATED: readonly number[] = [50, 79, 100];
/** An answer is worth more than promptness, so a commit in flight outlasts an interruption by this long. */
const GRACE_MS = 10_000;

/** Commits, repeating only the commit while its result is unknown. Gives undefined on success. */
export async function sendCommit(request: CommitRequest): Promise<CommitFailure | undefined> {
  const { session, interruption } = request;
  let { doubt } = request;
  const wasResent = watchForResend(session);
  for (let repeat = 0; ; repeat++) {
    try {
      await interruption.race(request.send(), GRACE_MS);
      return undefined;
    } catch (error) {
      // A later refusal does not lift the doubt, and its label must not invite a rerun.
      if (isRefusal(error) && hasLabel(error, TRANSIENT)) return doubt ?? { outcome: 'aborted', error };
      if (doubt === undefined && isRefusal(error) && !wasResent()) return { outcome: 'aborted', error };
      doubt = { outcome: 'unknown', error };
      if (repeat >= request.repeats || !isWorthRepeating(error)) return doubt;
    }
    await interruption.sleep(backoffMS(repeat)).catch(() => undefined);
    if (interruption.reason !== undefined) return doubt;
  }
}

/** Whether the server answered that it did not commit. */
function isRefusal(error: unknown): boolean {
  return error instanceof MongoServerError && error.writeConcernError === undefined && !hasLabel(error, UNKNOWN);
}

function isWorthRepeating(error: unknown): boolean {
  if (error instanceof MongoNetworkError || error instanceof MongoServerSelectionError) return true;
  if (!hasLabel(error, UNKNOWN)) return false;
  const { code, writeConcernError } = error as MongoServerError;
  return !NOT_REPEATED.includes(Number(code)) && !NOT_REPEATED.includes(Number(writeConcernError?.code));
}

/**
 * After a lost reply the driver sends the commit once more, and reports only the second error, though the first may
 * have committed. Its one trace of this is that it first unpins the session by force.
 */
function watchForResend(session: ClientSession): () => boolean {
  type Unpin = (this: unknown, options?: { force?: boolean }) => void;
  const { unpin } = Object.getPrototypeOf(session) as { unpin?: Unpin };
  if (unpin === undefined) return () => true;
  let resent = false;
  (session as { unpin?: Unpin }).unpin = (options) => {
    resent ||= options?.force === true;
    unpin.call(session, options);
  };
  return () => resent;
}
