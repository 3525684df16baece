import { isDeepStrictEqual } from 'node:util';
import type { Document } from 'mongodb';
import { READ_OPTIONS } from '../codec/index.js';
import { isServerError } from '../errors/index.js';
import type { CollectionTarget, IndexSpec } from '../gateway/index.js';

/**
 * The index among `undeclared` that MongoDB needs for the collection's shard key: the one with just that key, or else,
 * unless one of `declared` serves, the first that starts with it.
 */
export async function shardKeyIndex(
  target: CollectionTarget,
  undeclared: readonly IndexSpec[],
  declared: readonly IndexSpec[],
): Promise<IndexSpec | undefined> {
  const shardKey = undeclared.length === 0 ? undefined : await shardKeyOf(target);
  if (shardKey === undefined) return undefined;
  const fields = Object.entries(shardKey);
  const serves = ({ key, sparse, partialFilterExpression, collation }: IndexSpec): boolean =>
    isDeepStrictEqual(Object.entries(key).slice(0, fields.length), fields) &&
    sparse !== true &&
    partialFilterExpression === undefined &&
    (collation?.locale ?? 'simple') === 'simple';
  const serving = undeclared.filter(serves);
  const exact = serving.find(({ key }) => Object.keys(key).length === fields.length);
  return exact ?? (declared.some(serves) ? undefined : serving[0]);
}

/** Without the right to read `config` the key stays unknown, and only the server can refuse to drop its index. */
async function shardKeyOf({ databaseRef, namespace }: CollectionTarget): Promise<Document | undefined> {
  const collections = databaseRef.connection.client
    .db('config')
    .collection<{ _id: string; key?: Document }>('collections');
  try {
    const filter = { _id: namespace.collection.namespace, dropped: { $ne: true } };
    return (await collections.findOne(filter, { ...READ_OPTIONS, readPreference: 'primary' }))?.key;
  } catch (error) {
    if (isServerError(error)) return undefined;
    throw error;
  }
}
