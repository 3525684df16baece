import { isServerError } from '../errors/index.js';
import { type TransactionScope, warn } from '../transaction/index.js';
import { notInTransaction } from './call-options.js';
import type { CollectionTarget, Target } from './command.js';

// Capped collections and time series.

const NAMESPACE_EXISTS = 48;

function kindOf({ creation }: Target): string {
  return creation?.capped ? 'a capped collection' : 'a time series';
}

/** An index would create an ordinary collection, so this comes first. */
export async function createSpecial({ namespace: { collection }, creation }: CollectionTarget): Promise<void> {
  await collection.db.createCollection(collection.collectionName, { ...creation }).catch((error: unknown) => {
    if (!isServerError(error) || error.code !== NAMESPACE_EXISTS) throw error;
  });
}

export async function warnOfOtherKind(target: CollectionTarget): Promise<void> {
  const { collection } = target.namespace;
  const options = await collection.options({ readPreference: 'primary' });
  if (target.creation?.capped ? options.capped === true : options.timeseries !== undefined) return;
  warn(
    `"${collection.namespace}" is declared as ${kindOf(target)}, but was not created as one. Convert it in a ` +
      'migration, or copy its documents to a new collection.',
    'INDEX_CONFLICT',
  );
}

/** The server's refusal would abort the transaction, and that of a read would pass for a transient error. */
export function refuseInTransaction(target: Target, { tx }: TransactionScope, isWrite: boolean): void {
  if (!isWrite && !(target.creation?.capped && tx.settings.readConcern?.level === 'snapshot')) return;
  throw notInTransaction(
    `MongoDB cannot ${isWrite ? 'write' : 'read a snapshot of'} ${kindOf(target)} in a transaction`,
    'Make the call after the commit, with db.afterCommit(fn), or apart with db.outside(fn).',
  );
}
