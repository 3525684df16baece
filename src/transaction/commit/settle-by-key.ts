import type { ClientSession } from 'mongodb';
import { clearTimeout, setTimeout } from '../../runtime/index.js';
import type { TransactionKey } from '../entry/transaction-key.js';
import { backoffMS } from '../retry/backoff.js';
import type { TransactionRunner } from '../retry/runner.js';
import { killIfSlow } from './clean-up.js';

const LONGEST_COMMIT_WAIT_MS = 5_000;
const SHORTEST_COMMIT_WAIT_MS = 500;
const FIRST_LOOKUP_MS = 1_000;
const LONGEST_LOOKUP_MS = 16_000;
/** A lookup that takes longer is probably waiting for the attempt's own lock on the key. */
const LOCK_PATIENCE_MS = 100;
/** The server's own time limit should come first, since it leaves the connection fit for use. */
const ANSWER_GRACE_MS = 500;

function within<Result>(ms: number, work: Promise<Result>): Promise<Result> {
  return new Promise((resolve, reject) => {
    const timer = setTimeout(() => reject(new Error(`The server did not answer within ${ms} ms.`)), ms);
    void work.then(resolve, reject).finally(() => clearTimeout(timer));
  });
}

/** Stops waiting for a commit on a silent connection while there is still time to ask the key. */
export function leavingTimeToSettle<Result>(tx: TransactionRunner, commit: Promise<Result>): Promise<Result> {
  const share = Math.ceil(tx.settings.timeoutMS / 4);
  return within(Math.max(SHORTEST_COMMIT_WAIT_MS, Math.min(share, LONGEST_COMMIT_WAIT_MS)), commit);
}

/** Asks the key what became of a commit, at least once, and then until the transaction is interrupted. */
export async function settleByKey(
  { connection, interruption }: TransactionRunner,
  key: TransactionKey,
  session: ClientSession,
): Promise<'committed' | 'aborted' | 'unknown'> {
  for (let round = 0; round === 0 || interruption.reason === undefined; round++) {
    const limitMS = Math.min(FIRST_LOOKUP_MS * 2 ** round, LONGEST_LOOKUP_MS);
    const lookup = within(limitMS + ANSWER_GRACE_MS, key.settle(limitMS));
    // The answer does not depend on the kill, which may itself get no reply.
    killIfSlow(connection.client, session, lookup, LOCK_PATIENCE_MS).catch(() => undefined);
    try {
      return await interruption.race(lookup, FIRST_LOOKUP_MS);
    } catch {
      await interruption.sleep(backoffMS(round)).catch(() => undefined);
    }
  }
  return 'unknown';
}
