import type { MongoServerError, MongoWriteConcernError } from 'mongodb';
import { isBulkWriteError, isDriverError, isServerError } from '../../errors/index.js';
import { hasLabel, TRANSIENT } from '../errors.js';

// What the errors of a commit or an abort show.

const NO_SUCH_TRANSACTION = 251;
/** MaxTimeMSExpired, UnknownReplWriteConcern and UnsatisfiableWriteConcern would only fail the same way again. */
const NOT_REPEATED: readonly number[] = [50, 79, 100];
const UNKNOWN = 'UnknownTransactionCommitResult';
const RETRYABLE = 'RetryableWriteError';

/** Whether the driver found no server or no connection for the command. */
export function wasNeverSent(error: unknown): boolean {
  return (
    isDriverError(error, 'MongoServerSelectionError') ||
    isDriverError(error, 'MongoWaitQueueTimeoutError') ||
    // Not its subclass, which interrupts commands that are in flight.
    (isDriverError(error, 'MongoNetworkError') && error.name === 'MongoPoolClearedError')
  );
}

/** Whether the answer holds for the primary alone, since replication is in doubt. A bulk write wraps such an error. */
export function isWriteConcernError(error: unknown): boolean {
  if (!isServerError(error)) return false;
  return (
    (error.writeConcernError ?? (isBulkWriteError(error) ? error.result.getWriteConcernError() : undefined)) !==
    undefined
  );
}

/** Whether the commit succeeded on the primary. A refusal can come with a write concern error too. */
export function isUnreplicatedCommit(error: unknown): boolean {
  return isDriverError(error, 'MongoWriteConcernError') && (error as MongoWriteConcernError).result.ok === 1;
}

/** The one answer that shows that no commit of the transaction has succeeded, or ever will. */
export function isNoSuchTransaction(error: unknown): boolean {
  return isServerError(error) && error.code === NO_SUCH_TRANSACTION && !isWriteConcernError(error);
}

/** Whether the server answered with an error, and did not say that the result is in doubt. */
export function isRefusal(error: unknown): error is MongoServerError {
  if (!isServerError(error) || isWriteConcernError(error) || NOT_REPEATED.includes(Number(error.code))) return false;
  return !hasLabel(error, UNKNOWN) && !hasLabel(error, RETRYABLE);
}

export function isWorthRepeating(error: unknown): boolean {
  if (isDriverError(error, 'MongoNetworkError') || wasNeverSent(error)) return true;
  if (!isServerError(error) || (isRefusal(error) && !hasLabel(error, TRANSIENT))) return false;
  return !NOT_REPEATED.includes(Number(error.code)) && !NOT_REPEATED.includes(Number(error.writeConcernError?.code));
}
