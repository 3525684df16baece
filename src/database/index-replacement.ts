import { isDeepStrictEqual } from 'node:util';
import { isServerError } from '../errors/index.js';
import {
  type CollectionTarget,
  createIndexes,
  explainWait,
  type IndexSpec,
  listIndexes,
  type ListedIndex,
} from '../gateway/index.js';

const INDEX_NOT_FOUND = 27;
const MAX_KEY_FIELDS = 32;
/** No document has this field, so an index that ends with it holds and refuses what it would without it. */
const STAND_IN_FIELD = '_tacitStandIn';

/**
 * Replaces an index, with no moment at which the collection has neither. MongoDB cannot rename an index, nor hold two
 * that are much alike, so a stand-in with one more field does the new index's work while the name changes hands.
 */
export async function replaceIndex(
  target: CollectionTarget,
  existing: ListedIndex,
  declared: IndexSpec,
): Promise<void> {
  const standIn = standInFor(declared);
  if (standIn === undefined) return await dropThenBuild(target, existing, declared);
  await createIndexes(target, [standIn]);
  // Another process may have replaced it during that build.
  if (await isUnchanged(target, existing)) await dropIndex(target, existing.name);
  // If this fails the stand-in stays, and the next sync drops it as extra.
  await createIndexes(target, [declared]);
  await dropIndex(target, standIn.name);
}

/** An index that is gone already is no error, since another process may be syncing too. */
export async function dropIndex({ namespace: { collection } }: CollectionTarget, name: string): Promise<void> {
  const what = (): string =>
    `the drop of the index ${name} of "${collection.namespace}", which an open transaction may hold.`;
  await explainWait(collection.dropIndex(name), what).catch((error: unknown) => {
    if (!isServerError(error) || error.code !== INDEX_NOT_FOUND) throw error;
  });
}

/** A collection has one text index at most, and a wildcard index has one field. Neither kind can be unique. */
function standInFor({ key, name, expireAfterSeconds: _, hidden: __, ...options }: IndexSpec): IndexSpec | undefined {
  const fields = Object.entries<unknown>(key);
  const isSolitary = fields.some(([path, kind]) => kind === 'text' || path.endsWith('$**'));
  if (isSolitary || fields.length === MAX_KEY_FIELDS) return undefined;
  return { ...options, key: { ...key, [STAND_IN_FIELD]: 1 }, name: `${name}${STAND_IN_FIELD}` };
}

async function isUnchanged({ namespace }: CollectionTarget, existing: ListedIndex): Promise<boolean> {
  const listed = await listIndexes(namespace.collection);
  const specOf = ({ build: _, ...spec }: ListedIndex): IndexSpec => spec;
  return Array.isArray(listed) && listed.some((index) => isDeepStrictEqual(specOf(index), specOf(existing)));
}

/** If the new index cannot be built, the old one is put back. */
async function dropThenBuild(target: CollectionTarget, existing: ListedIndex, declared: IndexSpec): Promise<void> {
  await dropIndex(target, existing.name);
  try {
    await createIndexes(target, [declared]);
  } catch (error) {
    await createIndexes(target, [existing]);
    throw error;
  }
}
