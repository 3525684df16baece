import { MongoBulkWriteError, MongoOperationTimeoutError, MongoServerError } from 'mongodb';
import { TacitError } from 'tacit-odm';
import { fail, show } from './failure.js';
import type { ExpectedError } from './format.js';
import { match, type References } from './match.js';

/** A `TacitError` has the message, the labels and the `codeName` itself, and keeps the driver's error as `cause`. */
function driverErrorOf(error: unknown): unknown {
  return error instanceof TacitError ? driverErrorOf(error.cause) : error;
}

/** Fails unless `error` is all that `expected` says. */
export function matchError(expected: ExpectedError, error: Error, references: References): void {
  const check = (holds: boolean, wanted: string): void => {
    if (!holds) fail(`expected an error ${wanted}, got ${show(error)}`);
  };
  const { isClientError, isTimeoutError, errorContains, errorCode, errorCodeName, errorResponse } = expected;
  const inner = driverErrorOf(error);
  const server = inner instanceof MongoServerError ? inner : undefined;
  const bulk = inner instanceof MongoBulkWriteError ? inner : undefined;
  // The format lets any of a bulk write's errors stand for it.
  const parts = bulk ? [bulk.writeErrors, bulk.result.getWriteConcernError() ?? []].flat() : [];

  if (isClientError !== undefined) {
    check(isClientError === (server === undefined), `from the ${isClientError ? 'client' : 'server'}`);
  }
  if (isTimeoutError !== undefined) {
    const isOwn = error instanceof TacitError && error.code === 'TRANSACTION_TIMEOUT';
    const isTimeout = isOwn || inner instanceof MongoOperationTimeoutError;
    check(isTimeoutError === isTimeout, `that is ${isTimeoutError ? 'a' : 'no'} timeout`);
  }
  if (errorContains !== undefined) {
    const messages = [error.message, ...parts.map((part) => part.errmsg ?? '')];
    const isSaid = messages.some((message) => message.toLowerCase().includes(errorContains.toLowerCase()));
    check(isSaid, `that says "${errorContains}"`);
  }
  if (errorCode !== undefined) {
    check([server?.code, ...parts.map((part) => part.code)].includes(errorCode), `with code ${errorCode}`);
  }
  if (errorCodeName !== undefined) {
    const { codeName } = error as { codeName?: string };
    check(codeName?.toLowerCase() === errorCodeName.toLowerCase(), `with codeName ${errorCodeName}`);
  }
  const hasLabel = (label: string): boolean => (error as Partial<TacitError>).hasErrorLabel?.(label) === true;
  for (const label of expected.errorLabelsContain ?? []) check(hasLabel(label), `with the label ${label}`);
  for (const label of expected.errorLabelsOmit ?? []) check(!hasLabel(label), `without the label ${label}`);
  if (errorResponse !== undefined) match(errorResponse, server?.errorResponse, 'errorResponse', references);
  if (expected.expectResult !== undefined) match(expected.expectResult, bulk?.result, "the error's result", references);
}
