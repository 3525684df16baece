import { messageOf, TacitError } from '../errors/index.js';
import type { TransactionScope } from '../transaction/index.js';
import { explainWait } from './long-wait.js';

/**
 * For work that Tacit is about to record as done. Waits for the manual transactions in which the work has uncommitted
 * writes, since code that it did not await may yet end them. Rejects if Tacit has to roll such a transaction back.
 */
export async function awaitLeftOpen(begun: ReadonlySet<TransactionScope>, who: string): Promise<void> {
  // The program has been told of a doomed attempt, and an attempt with no writes has nothing to lose.
  const open = [...begun].filter(
    ({ attempt }) => !attempt.isClosed && attempt.doomedBy === undefined && !attempt.writeSet.isEmpty,
  );
  for (const { tx, attempt } of open) {
    await explainWait(tx.finished, () => `the end of a transaction that ${who} began, and left open when it returned.`);
    const { reason } = tx.interruption;
    if (reason === undefined || attempt.outcome.value !== 'aborted') continue;
    throw new TacitError(
      'TRANSACTION_IN_PROGRESS',
      `A transaction that ${who} began was still open when it returned, and has been rolled back with its writes. Call ` +
        `commit() or rollback() on every path, or use db.transaction(fn). What ended it: ${messageOf(reason.error)}`,
      { cause: reason.error },
    );
  }
}
