import { MongoServerError } from 'mongodb';
import { messageOf, TacitError } from '../errors/index.js';

export const TRANSIENT = 'TransientTransactionError';
export const WRITE_CONFLICT = 112;

export function hasLabel(error: unknown, label: string): boolean {
  const labelled = error as { hasErrorLabel?: (label: string) => boolean } | null | undefined;
  return labelled?.hasErrorLabel?.(label) === true;
}

export function closed(cause?: unknown): TacitError {
  const why = cause === undefined ? '' : ` (${messageOf(cause)})`;
  return new TacitError(
    'TRANSACTION_CLOSED',
    `This call belongs to a transaction that has ended${why}, so nothing was sent. Await all work before the ` +
      'transaction ends, await rollback() after a failed commit, or run the call apart with db.outside(fn).',
    { cause },
  );
}

export function refusedDuringCommit(): TacitError {
  return new TacitError(
    'TRANSACTION_CLOSED',
    'This call came when its transaction was already waiting to commit, so the call was not sent and the transaction ' +
      'cannot commit. Await all work before the callback returns or commit() is called: forEach(async …) awaits nothing.',
  );
}

export function doomed(cause: unknown): TacitError {
  return new TacitError(
    'TRANSACTION_DOOMED',
    'The transaction can no longer commit, and none of it is stored, because an earlier step failed: ' +
      `${messageOf(cause)}\nCatching such an error does not undo it. Let it end the transaction, and handle it outside.`,
    { cause },
  );
}

export function noTransaction(): TacitError {
  return new TacitError(
    'NO_TRANSACTION',
    'No transaction started in this function. Await beginTransaction() and commit() in the same function. An async ' +
      "wrapper around beginTransaction() cannot pass it on, so its caller's writes were committed one by one: " +
      'return the Transaction from the wrapper, and use tx.run(fn) and tx.commit().',
  );
}

export function inProgress(remedy: string): TacitError {
  return new TacitError('TRANSACTION_IN_PROGRESS', `Transaction already in progress. ${remedy}`);
}

export function commitAfterRollback(): TacitError {
  return new TacitError(
    'COMMIT_AFTER_ROLLBACK',
    'Cannot call commitTransaction after calling abortTransaction: the transaction was rolled back, and none of it ' +
      'is stored. Begin a new one.',
  );
}

export function rollbackAfterCommit(): TacitError {
  return new TacitError(
    'ROLLBACK_AFTER_COMMIT',
    'Cannot call abortTransaction after calling commitTransaction: the transaction is committed. Keep work that may ' +
      'fail after commit() out of the try block that rolls back.',
  );
}

export function rollbackTwice(): TacitError {
  return new TacitError(
    'ROLLBACK_TWICE',
    'Cannot call abortTransaction twice: the transaction was already rolled back. Remove the second rollback().',
  );
}

export function commitUnknown(cause: unknown, hasKey: boolean): TacitError {
  // The error takes its labels from its cause, and a transient label would invite the program to run the work again.
  const { codeName, errorLabels = [] } = (cause ?? {}) as Partial<MongoServerError>;
  const facts = { codeName, errorLabels: errorLabels.filter((label) => label !== TRANSIENT) };
  const error = new TacitError(
    'COMMIT_UNKNOWN',
    `The commit was sent but not confirmed: ${messageOf(cause)}\nThe transaction is stored whole or not at all. ` +
      (hasKey
        ? 'Repeat the call with the same idempotency key.'
        : 'Do not run it again before you have looked for one of its writes.'),
    { cause: facts },
  );
  error.cause = cause;
  return error;
}

export function retriesExhausted(attempts: number, limit: string, cause: unknown, suspectsParent = false): TacitError {
  const remedy = suspectsParent
    ? 'Its suspended parent transaction has written the same collection. If that is the conflict, make the write there.'
    : 'Allow more, or let fewer transactions write the same documents.';
  return new TacitError(
    'RETRIES_EXHAUSTED',
    `The transaction ran out of ${limit} after ${attempts} attempt${attempts === 1 ? '' : 's'}, and none of it is ` +
      `stored. The last error: ${messageOf(cause)}\n${remedy}`,
    { cause },
  );
}

export function conflictsWithItself(attempts: number, cause: unknown): TacitError {
  return new TacitError(
    'RETRIES_EXHAUSTED',
    `The transaction was given up after ${attempts} attempts, and none of it is stored. It seems to conflict with its ` +
      'own callback, which writes a document by requires_new, not_supported or db.outside() and then in the ' +
      'transaction. That separate work has run in each attempt, and stays stored. Make both writes in the ' +
      'transaction, or move the separate write before it or into db.afterCommit(fn).',
    { cause },
  );
}

export function keyStillTaken(timeoutMS: number, cause: unknown): TacitError {
  return new TacitError(
    'RETRIES_EXHAUSTED',
    `The transaction ran out of time (timeoutMS: ${timeoutMS}) while another call with its idempotency key was running. ` +
      'This call has stored nothing, but the other call may yet commit. Repeat this call with the same key.',
    { cause },
  );
}

export function abortedInNative(cause: unknown): TacitError {
  return new TacitError(
    'TRANSACTION_DOOMED',
    'The server has aborted the transaction twice for a reason that Tacit did not see, and none of it is stored. Most ' +
      'likely a db.native() callback catches a server error. Let that error leave the callback.',
    { cause },
  );
}

export function keepsNeedingCollections(attempts: number, cause: unknown): TacitError {
  return new TacitError(
    'NOT_ALLOWED_IN_TRANSACTION',
    `The transaction needed another new collection in each of ${attempts} attempts, and none of it is stored. MongoDB ` +
      'cannot show a new collection to a running transaction. If the callback names a database or a collection after a ' +
      'new id, make the id before the transaction. Otherwise enter each db.within() once before the transaction.',
    { cause },
  );
}

export function timedOut(timeoutMS: number): TacitError {
  return new TacitError(
    'TRANSACTION_TIMEOUT',
    `The transaction did not reach its commit within ${timeoutMS} ms, and was rolled back. ` +
      'Move slow work out of it, or raise timeoutMS.',
  );
}

export function foreignConnection(what: string): TacitError {
  return new TacitError(
    'FOREIGN_CONNECTION',
    `${what} through another MongoClient than the open transaction's, so it could not commit with it. Connect both ` +
      "databases with one client, or keep the work apart with db.afterCommit(fn) or propagation: 'requires_new'.",
  );
}

/** With a `cause`, the parent is only suspected: the write has been held up for too long. */
export function blockedByParent(cause?: unknown): TacitError {
  const what =
    cause === undefined
      ? 'is to a document that its suspended parent transaction has written.'
      : 'seems to be held up by a collection that its suspended parent transaction has written. If the write is in ' +
        'no transaction of its own, some or all of it may still be stored.';
  return new TacitError(
    'BLOCKED_BY_PARENT',
    `This write ${what} The parent keeps its locks until it ends, so the two would wait for each other. Make the ` +
      'write in the parent transaction, or after it with db.afterCommit(fn).',
    { cause },
  );
}

export function sessionEnded(): TacitError {
  return new TacitError(
    'SESSION_ENDED',
    'Cannot use a session that has ended. Await all its work before end(), or before withSession() returns.',
  );
}

/** Has the shape of the server's answer that it forestalls, so that callers need to know only one. */
export function turnIsTaken(): MongoServerError {
  return new MongoServerError({
    errmsg: 'Write conflict: another transaction of this process is writing the document, and this one waits its turn.',
    code: WRITE_CONFLICT,
    codeName: 'WriteConflict',
    errorLabels: [TRANSIENT],
  });
}

/** Has the shape of the server's answer to a commit whose transaction is gone, which means the same. */
export function commitWasLost(cause: unknown): MongoServerError {
  return new MongoServerError({
    errmsg: `The idempotency key shows that an unconfirmed commit did not take place: ${messageOf(cause)}`,
    code: 251,
    codeName: 'NoSuchTransaction',
    errorLabels: [TRANSIENT],
  });
}

export function warn(message: string, code: string, site?: Error): void {
  process.emitWarning(message + (site ? `\n${whereIs(site)}` : ''), { type: 'TacitWarning', code });
}

export function whereIs(site: Error): string {
  return `It began\n${site.stack?.split('\n').slice(1).join('\n') ?? ''}`;
}
