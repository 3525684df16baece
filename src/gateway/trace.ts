import { commandSpan } from '../tracing/index.js';
import type { TransactionScope } from '../transaction/index.js';
import type { Target } from './command.js';
import { translate } from './server-errors.js';

/** Runs `work` between two events. Callers ask `commandSpan.active` first. */
export async function traced<Result>(
  operation: string,
  target: Target,
  scope: TransactionScope | undefined,
  batchSize: number,
  work: () => Promise<Result>,
): Promise<Result> {
  const { databaseRef, namespace } = target;
  const event = commandSpan.start({
    operation,
    database: databaseRef.db.databaseName,
    collection: namespace?.collection.collectionName,
    address: databaseRef.connection.deployment.primary,
    batchSize,
    transactionId: scope?.tx.id,
    attempt: scope?.attempt.number,
    ...(target.isBackground === true && scope === undefined && { isBackground: true }),
  });
  try {
    return await work();
  } catch (error) {
    // Listeners must not see hidden values either.
    throw (event.error = translate(error, target));
  } finally {
    commandSpan.end(event);
  }
}
