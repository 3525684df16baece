import { commandSpan } from '../tracing/index.js';
import type { Frame } from '../transaction/index.js';
import type { Target } from './command.js';
import { translate } from './server-errors.js';

/** Runs `work` between two events. Callers ask `commandSpan.active` first. */
export async function traced<Result>(
  operation: string,
  target: Target,
  frame: Frame | undefined,
  batchSize: number,
  work: () => Promise<Result>,
): Promise<Result> {
  const { place, namespace } = target;
  const event = commandSpan.start({
    operation,
    database: place.db.databaseName,
    collection: namespace?.collection.collectionName,
    address: place.connection.deployment.primary,
    batchSize,
    transactionId: frame?.run.id,
    attempt: frame?.attempt.number,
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
