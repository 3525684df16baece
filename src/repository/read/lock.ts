import type { Document } from 'mongodb';
import { TacitError } from '../../errors/index.js';
import { assertWritable, type CollectionTarget, documentKey, scopeFor, send } from '../../gateway/index.js';

/** Set and removed within one command, so that no reader, and no stored document, ever has it. */
export const LOCK_FIELD = '_tacitLock';

export function assertLockable(target: CollectionTarget): void {
  assertWritable(target);
  if (scopeFor(target) !== undefined) return;
  throw new TacitError(
    'NO_TRANSACTION',
    'No transaction started, and lockForUpdate() holds its locks until one ends. Run it inside db.transaction().',
  );
}

/**
 * Takes the write locks of those documents that match `condition`, and gives their number. It must really write them,
 * since an update that changes nothing takes none.
 */
export async function lock(
  target: CollectionTarget,
  documents: readonly Document[],
  condition?: Document,
): Promise<number> {
  if (documents.length === 0) return 0;
  const ids = documents.map((document): unknown => document._id);
  const filter: Document = { _id: { $in: ids }, ...condition };
  const updates = [{ $set: { [LOCK_FIELD]: true } }, { $unset: { [LOCK_FIELD]: true } }] as const;
  const { matchedCount } = await send({
    operation: 'bulkWrite',
    target,
    access: 'lock',
    documents: ids.map((id) => documentKey(target, id)),
    run: (options) =>
      target.namespace.collection.bulkWrite(
        updates.map((update) => ({ updateMany: { filter, update } })),
        options,
      ),
  });
  return matchedCount / updates.length;
}
