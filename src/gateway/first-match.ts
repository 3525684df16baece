import type { ClientSession, Collection, Document, MongoClient } from 'mongodb';
import { isDriverError } from '../errors/index.js';
import { type Deployment, hasLabel } from '../transaction/index.js';
import type { CollectionTarget } from './command.js';

// Two ways to send the command that the driver's `findOne` sends, each with less work than that method.

/** The server's codes after which MongoDB's specification of retryable reads sends a read again. */
const RETRYABLE_CODES = new Set<unknown>([6, 7, 89, 91, 134, 189, 262, 9001, 10107, 11600, 11602, 13435, 13436]);

/**
 * Adds to `options`. `findOne` also closes its cursor, which is a tenth of its work and is needless: a cursor that has
 * had its single batch, or an error, has closed itself.
 */
export function firstThroughCursor(
  collection: Collection,
  filter: Document,
  options: Document,
): Promise<Document | null> {
  options.limit = 1;
  options.singleBatch = true;
  return collection.find(filter, options).next();
}

/**
 * Whether `db.command`, with one retry, does all that this client does for a `find`. That method inherits no concern
 * and no preference, and does not know to retry on another router or until a deadline.
 */
export function mayFindByCommand({ options }: MongoClient, { kind }: Deployment): boolean {
  return (
    kind !== 'sharded' &&
    options.retryReads &&
    options.retryWrites &&
    options.readPreference.mode === 'primary' &&
    (options.readConcern as unknown) === undefined &&
    options.timeoutMS === undefined &&
    (options.autoEncryption as unknown) === undefined
  );
}

function isRetryable(error: unknown, { options }: MongoClient): boolean {
  if (!isDriverError(error, 'MongoError')) return false;
  // A driver that has this option has already repeated any command that an overloaded server refused.
  const isOverload = hasLabel(error, 'SystemOverloadedError') && hasLabel(error, 'RetryableError');
  if (isOverload && 'maxAdaptiveRetries' in options) return false;
  return RETRYABLE_CODES.has(error.code) || isDriverError(error, 'MongoNetworkError');
}

function firstIn(reply: Document): Document | null {
  return (reply.cursor as { firstBatch: Document[] }).firstBatch[0] ?? null;
}

/**
 * For a call with no options of its own. `given` has the session and the concerns that `send` adds, and may be changed.
 * A cursor costs the client more than all that Tacit does for a read, so none is made where a command does the same.
 */
export function firstMatch(
  { databaseRef, namespace: { collection } }: CollectionTarget,
  filter: Document,
  given: Document,
  decoding: Document,
): Promise<Document | null> {
  const options = Object.assign(given, decoding);
  if (!databaseRef.connection.findsByCommand || (options.readConcern ?? options.readPreference) !== undefined)
    return firstThroughCursor(collection, filter, options);

  const { ignoreUndefined, serializeFunctions, enableUtf8Validation } = collection.bsonOptions;
  options.ignoreUndefined = ignoreUndefined;
  options.serializeFunctions = serializeFunctions;
  options.enableUtf8Validation = enableUtf8Validation;
  const { db } = databaseRef;
  const command = { find: collection.collectionName, filter, limit: 1, singleBatch: true };
  const sending = db.command(command, options);
  if ((options.session as ClientSession | undefined)?.inTransaction() === true) return sending.then(firstIn);
  return sending.then(firstIn, async (error: unknown) => {
    if (!isRetryable(error, databaseRef.connection.client)) throw error;
    return firstIn(await db.command(command, options));
  });
}
