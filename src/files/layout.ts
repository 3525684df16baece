import { TacitError } from '../errors/index.js';
import {
  indexSpec,
  isReady,
  type RequiredIndexes,
  listIndexes,
  makeReady,
  type IndexRequirement,
  notInTransaction,
  send,
} from '../gateway/index.js';
import type { Attempt, TransactionScope } from '../transaction/index.js';
import { hasReadStream } from './rereading.js';
import type { Store } from './store.js';

// Other GridFS programs make these with other options, and the driver takes those too.
const FILES: RequiredIndexes = { takesAnyOptions: true, indexes: () => [indexSpec({ filename: 1, uploadDate: 1 })] };
const CHUNKS: RequiredIndexes = {
  takesAnyOptions: true,
  indexes: () => [indexSpec({ files_id: 1, n: 1 }, { unique: true })],
};

/** What an attempt has done for each bucket. Nobody else can see what it creates until it commits. */
const preparations = new WeakMap<Attempt, Map<string, Promise<void>>>();

/** Makes sure of the bucket's indexes. Gives a promise only if there is something to wait for. */
export function prepare(store: Store): Promise<void> | undefined {
  const { files, chunks, scope } = store;
  const needs = [
    { target: files, requiredIndexes: FILES },
    { target: chunks, requiredIndexes: CHUNKS },
  ];
  if (needs.every(isReady)) return undefined;
  // makeReady may run the transaction again, which neither the manual form nor a stream that has been read allows.
  if (scope === undefined || !(scope.tx.isManual || hasReadStream(scope))) return makeReady(needs);
  const begun = preparations.get(scope.attempt) ?? new Map<string, Promise<void>>();
  const earlier = begun.get(files.namespace.key);
  if (earlier !== undefined) return earlier;
  const preparation = prepareWithoutRetry(store, scope, needs);
  // Indexes that a nested scope has created go with that scope.
  scope.attempt.undoLog.onUndo(() => begun.delete(files.namespace.key));
  preparations.set(scope.attempt, begun.set(files.namespace.key, preparation));
  return preparation;
}

async function prepareWithoutRetry(
  { name }: Store,
  { attempt, tx }: TransactionScope,
  requirements: readonly IndexRequirement[],
): Promise<void> {
  const existing = await Promise.all(requirements.map(({ target }) => listIndexes(target.namespace.collection)));
  const isNew = existing.every((indexes) => indexes === undefined);
  // MongoDB lets a transaction create indexes only on a new collection, and only at this level.
  if (isNew && attempt.traffic.hasQueued && (tx.settings.readConcern?.level ?? 'local') === 'local') {
    for (const { target, requiredIndexes } of requirements) {
      const { collection } = target.namespace;
      await send({
        operation: 'createIndexes',
        target,
        access: 'lock',
        run: (options) => collection.createIndexes([...requiredIndexes.indexes()], options),
      });
    }
    return;
  }
  try {
    await makeReady(requirements);
  } catch (error) {
    if (!(tx.isManual && error instanceof TacitError && error.code === 'NOT_ALLOWED_IN_TRANSACTION')) throw error;
    throw notInTransaction(
      `The bucket "${name}" lacks its indexes, and MongoDB cannot create them in this transaction`,
      "Await the bucket's createIndexes() before beginTransaction(), or use db.transaction(fn).",
    );
  }
}
