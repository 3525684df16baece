import type { CreateIndexesOptions, Document, DropIndexesOptions, IndexSpecification } from 'mongodb';
import { isServerError, TacitError } from '../../errors/index.js';
import { notInTransaction } from '../call-options.js';
import type { CollectionTarget } from '../command.js';
import { noteDrop } from '../drops.js';
import { explainBuild, quorumOf } from '../index-commands.js';
import { scopeFor, send } from '../send.js';

const NOT_SUPPORTED_IN_TRANSACTION = 263;
const INVALID_OPTIONS = 72;
const REMEDY = 'Call it outside the transaction; in a migration, export `const transaction = false`.';

export async function createIndex(
  target: CollectionTarget,
  keys: IndexSpecification,
  options: CreateIndexesOptions | undefined,
): Promise<string> {
  const isInTransaction = scopeFor(target) !== undefined;
  const run = (all: Document): Promise<string> =>
    explainBuild(target.namespace.collection.createIndex(keys, all), target, [options?.name ?? JSON.stringify(keys)]);
  try {
    const own = isInTransaction ? options : { ...quorumOf(target), ...options };
    return await send({ operation: 'createIndex', target, access: 'write', options: own, input: keys, run });
  } catch (cause) {
    const isRefused =
      isServerError(cause) &&
      (cause.code === NOT_SUPPORTED_IN_TRANSACTION ||
        (cause.code === INVALID_OPTIONS && /read ?concern/i.test(cause.message)));
    if (!isInTransaction || !isRefused) throw cause;
    throw new TacitError(
      'NOT_ALLOWED_IN_TRANSACTION',
      `In a transaction MongoDB builds an index only on a new, empty collection, at read concern local. ${REMEDY}`,
      { cause },
    );
  }
}

export async function dropIndex(
  target: CollectionTarget,
  name: string,
  options: DropIndexesOptions | undefined,
): Promise<Document> {
  // The server takes "*" for all indexes.
  if (typeof name !== 'string' || name === '' || name === '*') {
    throw new TacitError('INVALID_ARGUMENT', "dropIndex needs the name of one index, such as 'email_1'.");
  }
  if (scopeFor(target) !== undefined) throw notInTransaction('MongoDB cannot drop an index in a transaction', REMEDY);
  const run = (all: Document): Promise<Document> => target.namespace.collection.dropIndex(name, all);
  try {
    return await send({ operation: 'dropIndex', target, access: 'write', options, run });
  } finally {
    noteDrop(target.databaseRef);
  }
}
