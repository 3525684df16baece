import type { ClientSession } from 'mongodb';
import { clearTimeout, setTimeout } from '../../runtime/index.js';
import type { TransactionKey } from '../entry/transaction-key.js';
import { backoffMS } from '../retry/backoff.js';
import type { TransactionRunner } from '../retry/runner.js';
import { killSession } from './clean-up.js';

const LONGEST_COMMIT_WAIT_MS = 5_000;
const SHORTEST_COMMIT_WAIT_MS = 500;
const FIRST_LOOKUP_MS = 1_000;
const LONGEST_LOOKUP_MS = 16_000;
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

/**
 * Asks the key what became of a commit, at least once, and then until the transaction is interrupted. `session` is the
 * attempt's, if the attempt may still be open on the server.
 */
export async function settleByKey(
  { connection, interruption }: TransactionRunner,
  key: TransactionKey,
  session: ClientSession | undefined,
): Promise<'committed' | 'aborted' | 'unknown'> {
  let open = session;
  const lookUp = async (limitMS: number): Promise<'committed' | 'aborted' | 'unknown'> => {
    // The kill only spares the lookup its wait for the attempt's lock. The answer is true without it.
    if (open && (await within(limitMS, killSession(connection.client, open)).catch(() => false))) open = undefined;
    return await within(limitMS + ANSWER_GRACE_MS, key.settle(limitMS));
  };
  for (let round = 0; round === 0 || interruption.reason === undefined; round++) {
    try {
      return await interruption.race(
        lookUp(Math.min(FIRST_LOOKUP_MS * 2 ** round, LONGEST_LOOKUP_MS)),
        FIRST_LOOKUP_MS,
      );
    } catch {
      await interruption.sleep(backoffMS(round)).catch(() => undefined);
    }
  }
  return 'unknown';
}
