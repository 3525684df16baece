import { MongoServerError } from 'mongodb';
import { messageOf, TacitError } from '../../errors/index.js';
import { TRANSIENT, WRITE_CONFLICT } from '../errors.js';

export function cannotUndo(why: string, cause: unknown): TacitError {
  // Several scopes may fail in turn for one reason.
  if (cause instanceof TacitError && cause.message.includes(why)) return cause;
  return new TacitError(
    'TRANSACTION_DOOMED',
    `A nested scope failed (${messageOf(cause)}) and cannot be rolled back by itself, because ${why}.`,
    { cause },
  );
}

/** Has the shape of a write conflict, which is handled in the same way. */
export function changedMeanwhile(operation: string, cause?: unknown): MongoServerError {
  return new MongoServerError({
    errmsg:
      `Write conflict: after a nested scope was rolled back, an earlier ${operation} was sent again and gave another ` +
      `result${cause === undefined ? '' : ` (${messageOf(cause)})`}. Another writer has changed the data meanwhile.`,
    code: WRITE_CONFLICT,
    codeName: 'WriteConflict',
    errorLabels: [TRANSIENT],
  });
}

export function scopeRolledBack(): TacitError {
  return new TacitError(
    'TRANSACTION_CLOSED',
    'This call belongs to a nested scope that has been rolled back, so nothing was sent. Await all work of the scope ' +
      'before it ends, and read its streams inside it.',
  );
}
