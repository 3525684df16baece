import { checkName, TacitError } from '../errors/index.js';
import {
  assertWritable,
  type CollectionTarget,
  type ConnectionSource,
  databaseRefOf,
  documentKey,
  isReady,
  makeReady,
  type RequiredIndexes,
  scopeFor,
  send,
} from '../gateway/index.js';
import { outside, trackCall, type TransactionScope } from '../transaction/index.js';

const COLLECTION = 'tacit_locks';
const FORMAT = 1;
const NO_INDEXES: RequiredIndexes = { indexes: () => [] };

/**
 * Takes a named lock for the ambient transaction, by inserting a document with that `_id` and deleting it again. The
 * server then refuses the same insert to every transaction that is open at the same time, even after the first has
 * committed, so it does not matter what either has read before. No document is ever left to clean up.
 */
export function lock(connectionSource: ConnectionSource, name: string): Promise<void> {
  return trackCall(async () => {
    const _id = checkName("A lock's name", name);
    const databaseRef = databaseRefOf(connectionSource);
    const target = { databaseRef, namespace: databaseRef.namespace(COLLECTION), concerns: undefined };
    assertWritable(target);
    const scope = scopeFor(target);
    if (scope === undefined) {
      const message =
        'No transaction started, and db.lock() holds its lock until one ends. Call it in db.transaction().';
      throw new TacitError('NO_TRANSACTION', message);
    }
    const creating = createCollection(target, scope);
    const locks = databaseRef.db.collection<{ _id: string; v: number }>(COLLECTION);
    await send({
      operation: 'lock',
      target,
      access: 'lock',
      documents: [documentKey(target, _id)],
      async run(options) {
        await creating;
        await locks.insertOne({ _id, v: FORMAT }, options);
        await locks.deleteOne({ _id }, options);
      },
    });
  });
}

/**
 * A transaction that has begun on the server cannot see a collection that is created beside it, so there the insert
 * creates the collection. That is second best: two transactions that do so at once conflict, whatever they lock.
 */
function createCollection(
  target: CollectionTarget,
  { attempt, suspended }: TransactionScope,
): Promise<void> | undefined {
  const requirement = { target, requiredIndexes: NO_INDEXES };
  if (isReady(requirement) || attempt.traffic.hasQueued || suspended !== undefined) return undefined;
  return outside(() => makeReady([requirement])).catch(() => undefined);
}
