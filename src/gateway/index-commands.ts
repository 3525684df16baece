import type { Collection, CreateIndexesOptions, Document } from 'mongodb';
import { isDriverError, isServerError, TacitError } from '../errors/index.js';
import { sleep } from '../runtime/index.js';
import { createSpecial } from './collection-kind.js';
import type { CollectionTarget } from './command.js';
import type { IndexSpec, ListedIndex } from './indexes.js';
import { explainWait } from './long-wait.js';

const UNAUTHORIZED = 13;
const NAMESPACE_NOT_FOUND = 26;
const NAMESPACE_EXISTS = 48;
const NOT_SUPPORTED_ON_VIEW = 166;
/** CannotCreateIndex, IndexOptionsConflict, IndexKeySpecsConflict and DuplicateKey. */
const INDEX_REFUSALS: readonly unknown[] = [67, 85, 86, 11000];
const POLL_MS = { first: 25, longest: 1_000 };

/** The client's own way of decoding must not change what is compared. */
const LIST_OPTIONS = {
  readPreference: 'primary',
  useBigInt64: false,
  promoteValues: true,
  promoteLongs: true,
  raw: false,
} as const;

type Listing = ListedIndex[] | 'view' | undefined;

/** Undefined if the collection does not exist; 'view' if it can have no indexes. */
export async function listIndexes(collection: Collection): Promise<Listing> {
  try {
    return await explainWait(
      listWithBuilds(collection),
      () => `the primary to list the indexes of "${collection.namespace}".`,
    );
  } catch (error) {
    return absenceIn(error);
  }
}

function absenceIn(error: unknown): 'view' | undefined {
  const code = isServerError(error) ? error.code : undefined;
  if (code === NAMESPACE_NOT_FOUND) return undefined;
  if (code === NOT_SUPPORTED_ON_VIEW) return 'view';
  throw error;
}

/** A plain listing shows an index that is still being built as if it were there. */
async function listWithBuilds(collection: Collection): Promise<ListedIndex[]> {
  try {
    // A collection has 64 indexes at most, so the first batch holds them all.
    const command = { listIndexes: collection.collectionName, includeBuildUUIDs: true, cursor: { batchSize: 1_000 } };
    const { cursor } = await collection.db.command(command, LIST_OPTIONS);
    return ((cursor as Document).firstBatch as Document[]).map((entry) =>
      'buildUUID' in entry ? { ...(entry.spec as IndexSpec), build: 'running' } : (entry as IndexSpec),
    );
  } catch (error) {
    const isAbsent =
      isServerError(error) && (error.code === NAMESPACE_NOT_FOUND || error.code === NOT_SUPPORTED_ON_VIEW);
    if (isAbsent || isDriverError(error, 'MongoServerSelectionError')) throw error;
    // The strict Stable API refuses that option, and the driver repeats only its own listing after a failover.
    const listed = (await collection.listIndexes(LIST_OPTIONS).toArray()) as IndexSpec[];
    return listed.map((index) => ({ ...index, build: 'unknown' }));
  }
}

/** By default a build waits for every voting member, and so never ends while one is down. */
export function quorumOf({ databaseRef }: CollectionTarget): CreateIndexesOptions {
  return databaseRef.connection.deployment.kind === 'standalone' ? {} : { commitQuorum: 'majority' };
}

/** Gives the result of `work`, which waits for the builds of these indexes, and warns if that takes long. */
export function explainBuild<Result>(
  work: Promise<Result>,
  { namespace }: CollectionTarget,
  names: readonly string[],
): Promise<Result> {
  return explainWait(work, () => {
    const what = names.length === 0 ? 'creation' : `build of the index ${names.join(', ')}`;
    return (
      `the ${what} of "${namespace.collection.namespace}". The collection may be large, an open transaction may ` +
      'hold it, or members of the replica set may be down. db.currentOp() in mongosh shows which.'
    );
  });
}

/** Creates the collection if need be. Another process may be doing the same, and then this waits for that one. */
export async function createIndexes(target: CollectionTarget, indexes: readonly ListedIndex[]): Promise<void> {
  const { collection } = target.namespace;
  if (target.creation !== undefined) await createSpecial(target);
  const specs = indexes.map(({ build: _, ...spec }) => spec);
  try {
    const work: Promise<unknown> =
      specs.length > 0
        ? collection.createIndexes(specs, quorumOf(target))
        : collection.db.createCollection(collection.collectionName);
    await explainBuild(
      work,
      target,
      specs.map(({ name }) => name),
    );
  } catch (error) {
    if (!isServerError(error)) throw error;
    if (error.code === NAMESPACE_EXISTS) return;
    if (!INDEX_REFUSALS.includes(error.code)) throw error;
    // The server's message for duplicates quotes a value, which may be hidden.
    const hasDuplicates = error.code === 11000;
    const fields = Object.keys((error.keyPattern ?? {}) as Document).filter((field) => !field.startsWith('_tacit'));
    const why = hasDuplicates
      ? `documents share a value of ${fields.join(' and ') || 'a unique key'}. Remove the duplicates`
      : `${error.message}. Correct the declaration, or drop the index that is in its way`;
    throw new TacitError(
      'INDEX_CONFLICT',
      `The indexes of "${collection.collectionName}" cannot be created: ${why}, or connect with sync: false.`,
      { cause: hasDuplicates ? undefined : error },
    );
  }
}

/** For a server that does not tell which builds are running: creating an index that is listed waits for its build. */
export async function confirmBuilt(target: CollectionTarget, indexes: readonly ListedIndex[]): Promise<void> {
  const uncertain = indexes.filter(({ build }) => build === 'unknown');
  if (uncertain.length === 0) return;
  await createIndexes(target, uncertain).catch((error: unknown) => {
    // A user who may only read must still be able to connect.
    if (!isServerError(error) || error.code !== UNAUTHORIZED) throw error;
  });
}

/** Waits until the builds of these indexes have ended, well or badly. It needs no right to create an index. */
export function awaitBuilds(target: CollectionTarget, indexes: readonly ListedIndex[]): Promise<void> {
  const names = indexes.map(({ name }) => name);
  const poll = async (): Promise<void> => {
    for (let pause = POLL_MS.first; ; pause = Math.min(2 * pause, POLL_MS.longest)) {
      await sleep(pause);
      target.databaseRef.connection.assertAccepting(true);
      const listed = await listIndexes(target.namespace.collection);
      if (!Array.isArray(listed) || !listed.some(({ name, build }) => build === 'running' && names.includes(name)))
        return;
    }
  };
  return explainBuild(poll(), target, names);
}
