import { isDeepStrictEqual } from 'node:util';
import { BSON, type Collection, type Document, type IndexDescription } from 'mongodb';
import { isServerError, TacitError } from '../errors/index.js';

/** An index as `createIndexes` takes it and `listIndexes` gives it. */
export interface IndexSpec extends Omit<IndexDescription, 'key'> {
  readonly key: Document;
  readonly name: string;
}

export interface IndexComparison {
  readonly missing: IndexSpec[];
  /** Declared indexes whose name, or key, an index with other options has taken. */
  readonly changed: { readonly declared: IndexSpec; readonly existing: IndexSpec }[];
  readonly extra: IndexSpec[];
}

const NAMESPACE_NOT_FOUND = 26;
const NAMESPACE_EXISTS = 48;
const NOT_SUPPORTED_ON_VIEW = 166;
/** CannotCreateIndex, IndexOptionsConflict, IndexKeySpecsConflict and DuplicateKey. */
const INDEX_REFUSALS: readonly unknown[] = [67, 85, 86, 11000];

/** The client's own way of decoding must not change what is compared. */
const LIST_OPTIONS = {
  readPreference: 'primary',
  useBigInt64: false,
  promoteValues: true,
  promoteLongs: true,
  raw: false,
} as const;
/** The parts of a collation whose defaults are the same for every locale. */
const COLLATION_DEFAULTS = { strength: 3, caseLevel: false, numericOrdering: false };
const OPTION_DEFAULTS: Document = {
  expireAfterSeconds: null,
  default_language: 'english',
  language_override: 'language',
  wildcardProjection: null,
  bits: 26,
  min: -180,
  max: 180,
};

/** Gives an index the name that the driver would. */
export function indexSpec(key: Document, options: Omit<IndexDescription, 'key'> = {}): IndexSpec {
  return { ...options, key, name: options.name ?? Object.entries(key).flat().join('_') };
}

/** Undefined if the collection does not exist; 'view' if it can have no indexes. */
export async function listIndexes(collection: Collection): Promise<IndexSpec[] | 'view' | undefined> {
  try {
    return (await collection.listIndexes(LIST_OPTIONS).toArray()) as IndexSpec[];
  } catch (error) {
    const code = isServerError(error) ? error.code : undefined;
    if (code === NAMESPACE_NOT_FOUND) return undefined;
    if (code === NOT_SUPPORTED_ON_VIEW) return 'view';
    throw error;
  }
}

/** The server lists a text index's fields under `weights`, with `_fts` and `_ftsx` in their place. */
function keyOf({ key, weights }: IndexSpec): unknown {
  const entries = Object.entries<unknown>(key);
  const text = entries.filter(([path, kind]) => kind === 'text' && path !== '_fts').map(([path]) => [path, 1]);
  const plain = entries.filter(([path, kind]) => kind !== 'text' && path !== '_ftsx');
  return [plain, { ...Object.fromEntries(text), ...weights }];
}

function isText({ key }: IndexSpec): boolean {
  return Object.values(key).includes('text');
}

/** The server fills in a locale's defaults, and gives an index with no collation that of its collection, `inherited`. */
function hasSameCollation(declared: IndexSpec, existing: IndexSpec, inherited: Document | undefined): boolean {
  const wanted: Document | undefined = declared.collation ?? inherited;
  const listed: Document | undefined = existing.collation;
  if (wanted === undefined || wanted.locale === 'simple') return listed === undefined;
  return Object.entries({ ...COLLATION_DEFAULTS, ...wanted }).every(([name, value]) => listed?.[name] === value);
}

/** Equal for values that are stored alike, such as a Buffer and a Binary, or 1 and 1n. */
function canonical(value: unknown): unknown {
  return BSON.EJSON.serialize(BSON.deserialize(BSON.serialize({ value: value ?? null }), { bsonRegExp: true }));
}

function hasSameOptions(declared: Document, existing: Document): boolean {
  return (
    ['unique', 'sparse', 'hidden'].every((flag) => Boolean(declared[flag]) === Boolean(existing[flag])) &&
    Object.entries<unknown>(OPTION_DEFAULTS).every(([name, usual]) =>
      isDeepStrictEqual(canonical(declared[name] ?? usual), canonical(existing[name] ?? usual)),
    )
  );
}

export function compareIndexes(declared: readonly IndexSpec[], existing: readonly IndexSpec[]): IndexComparison {
  const inherited = existing.find(({ name }) => name === '_id_')?.collation;
  // What the server allows only one index to have.
  const isSameIndex = (index: IndexSpec, other: IndexSpec): boolean =>
    isDeepStrictEqual(keyOf(index), keyOf(other)) &&
    isDeepStrictEqual(canonical(index.partialFilterExpression), canonical(other.partialFilterExpression)) &&
    hasSameCollation(index, other, inherited);

  const comparison: IndexComparison = { missing: [], changed: [], extra: [] };
  const unclaimed = new Set(existing.filter(({ name }) => name !== '_id_'));
  const unmatched = declared.filter((index) => {
    if (isDeepStrictEqual(index.key, { _id: 1 })) return false;
    const twins = [...unclaimed].filter((other) => isSameIndex(index, other) && hasSameOptions(index, other));
    const twin = twins.find(({ name }) => name === index.name) ?? twins[0];
    return twin === undefined || !unclaimed.delete(twin);
  });
  for (const index of unmatched) {
    const rivals = [...unclaimed];
    const rival =
      rivals.find(({ name }) => name === index.name) ??
      // A collection has one text index at most.
      rivals.find((other) => isSameIndex(index, other) || (isText(index) && isText(other)));
    if (rival !== undefined && unclaimed.delete(rival)) comparison.changed.push({ declared: index, existing: rival });
    else comparison.missing.push(index);
  }
  comparison.extra.push(...unclaimed);
  return comparison;
}

/** Creates the collection if need be. Another process may be doing the same. */
export async function createIndexes(collection: Collection, indexes: readonly IndexSpec[]): Promise<void> {
  try {
    if (indexes.length > 0) await collection.createIndexes([...indexes]);
    else await collection.db.createCollection(collection.collectionName);
  } catch (error) {
    if (!isServerError(error)) throw error;
    if (error.code === NAMESPACE_EXISTS) return;
    if (!INDEX_REFUSALS.includes(error.code)) throw error;
    // The server's message for duplicates quotes a value, which may be hidden.
    const hasDuplicates = error.code === 11000;
    const why = hasDuplicates
      ? `documents share a value of ${Object.keys((error.keyPattern ?? {}) as Document).join(' and ') || 'a unique key'}. Remove the duplicates`
      : `${error.message}. Correct the declaration, or drop the index that is in its way`;
    throw new TacitError(
      'INDEX_CONFLICT',
      `The indexes of "${collection.collectionName}" cannot be created: ${why}, or connect with sync: false.`,
      { cause: hasDuplicates ? undefined : error },
    );
  }
}
