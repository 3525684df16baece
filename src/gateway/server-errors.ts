import type { Document, MongoServerError, WriteError } from 'mongodb';
import { DuplicateKeyError, isBulkWriteError, isServerError, TacitError } from '../errors/index.js';
import type { Target } from './command.js';

const DUPLICATE_KEY = 11000;
const DOCUMENT_VALIDATION_FAILURE = 121;
const CONVERSION_FAILURE = 241;
const FIRST_EXPRESSION_LOCATION = 15_000;
/** IllegalOperation, InvalidOptions, CommandNotSupportedOnView, and from 8.0 on two refusals of findAndModify. */
const UNSUPPORTED: readonly unknown[] = [20, 72, 166, 7_308_305, 7_314_600];
const REDACTED = '(values redacted)';

/** The failed writes of a bulk error, or of the error that one was turned into. */
export function writeErrorsOf(error: unknown): WriteError[] {
  const bulk = error instanceof DuplicateKeyError ? error.cause : error;
  return isBulkWriteError(bulk) ? bulk.result.getWriteErrors() : [];
}

/** What the caller gets for a driver's error: one of Tacit's, or the error itself. Neither shows a hidden value. */
export function translate(error: unknown, { namespace, fieldNames, creation }: Target): unknown {
  if (!isServerError(error)) return error;
  const stored = error.code === DUPLICATE_KEY && namespace !== undefined ? keyFieldsOf(error) : undefined;
  if (fieldNames?.hasHiddenFields) redact(error);
  const refusal = creation?.timeseries && timeSeriesRefusal(error);
  if (refusal !== undefined) return refusal;
  if (stored === undefined || namespace === undefined) return error;
  const fields = fieldNames ? stored.flatMap((path) => fieldNames.propertyOf(path) ?? []) : stored;
  return new DuplicateKeyError(namespace.collection.collectionName, fields, error);
}

/** The driver reports one of these refusals as a deployment without retryable writes, which is not the cause. */
function timeSeriesRefusal(error: MongoServerError): TacitError | undefined {
  const original: unknown = error.originalError;
  const { code, message } = isServerError(original) ? original : error;
  if (!UNSUPPORTED.includes(code) || !/time-?series/i.test(message)) return undefined;
  return new TacitError(
    'INVALID_ARGUMENT',
    `This MongoDB server does not allow the call on a time series (${message}). Use updateMany or deleteMany with a ` +
      'filter on the metaField, or store a new measurement.',
    { cause: error },
  );
}

/** The driver drops `keyPattern` from bulk errors, which leaves the message. */
function keyFieldsOf(error: MongoServerError): string[] {
  if (error.keyPattern !== undefined) return Object.keys(error.keyPattern as Document);
  const key = / dup key: (.*)$/s.exec(error.message)?.[1] ?? '';
  const withoutText = key.replace(/".*?"(?=, \S+: | }$)/gs, '');
  return Array.from(withoutText.matchAll(/[{,] ([^\s:"{}]+): /g), (match) => match[1] as string);
}

/** The server quotes keys, and the values of a failed update; the driver attaches each failed document whole. */
function redact(error: MongoServerError): void {
  const { message } = error;
  const parts: Document[] = [error, error.errorResponse, ...writeErrorsOf(error).map((failed) => failed.err)];
  for (const part of parts) {
    for (const name of ['message', 'errmsg']) {
      if (Object.hasOwn(part, name) && typeof part[name] === 'string')
        part[name] = withoutValues(part[name], Number(part.code));
    }
    delete part.keyValue;
    delete part.foundValue;
    delete part.op;
    if (part.code === DOCUMENT_VALIDATION_FAILURE) delete part.errInfo;
  }
  error.stack = error.stack?.replace(message, () => error.message);
}

function withoutValues(message: string, code: number): string {
  const text = message.replace(/( dup key: |(?= \{))\s*\{.*$/s, (_, lead: string) => `${lead || ' '}${REDACTED}`);
  return isExpressionFailure(code) ? text.replace(/['"].*['"]/s, REDACTED) : text;
}

/** These quote the value that they failed on. Most have no name, only the number of a place in the server's source. */
function isExpressionFailure(code: number): boolean {
  return code === CONVERSION_FAILURE || code >= FIRST_EXPRESSION_LOCATION;
}
