import { isDeepStrictEqual } from 'node:util';
import { BSON, type Document, type IndexDescription } from 'mongodb';

/** An index as `createIndexes` takes it and `listIndexes` gives it. */
export interface IndexSpec extends Omit<IndexDescription, 'key'> {
  readonly key: Document;
  readonly name: string;
}

export interface ListedIndex extends IndexSpec {
  /** An index enforces nothing while its build is running. Some servers do not tell whether it is. */
  readonly build?: 'running' | 'unknown';
}

export interface IndexComparison {
  readonly missing: IndexSpec[];
  /** The listed indexes that are as declared. */
  readonly matched: ListedIndex[];
  /** Declared indexes whose name, or key, an index with other options has taken. */
  readonly changed: { readonly declared: IndexSpec; readonly existing: ListedIndex }[];
  readonly extra: ListedIndex[];
}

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

export function compareIndexes(declared: readonly IndexSpec[], existing: readonly ListedIndex[]): IndexComparison {
  const inherited = existing.find(({ name }) => name === '_id_')?.collation;
  // What the server allows only one index to have.
  const isSameIndex = (index: IndexSpec, other: IndexSpec): boolean =>
    isDeepStrictEqual(keyOf(index), keyOf(other)) &&
    isDeepStrictEqual(canonical(index.partialFilterExpression), canonical(other.partialFilterExpression)) &&
    hasSameCollation(index, other, inherited);

  const comparison: IndexComparison = { missing: [], matched: [], changed: [], extra: [] };
  const unclaimed = new Set(existing.filter(({ name }) => name !== '_id_'));
  const unmatched = declared.filter((index) => {
    if (isDeepStrictEqual(index.key, { _id: 1 })) return false;
    const twins = [...unclaimed].filter((other) => isSameIndex(index, other) && hasSameOptions(index, other));
    const twin = twins.find(({ name }) => name === index.name) ?? twins[0];
    if (twin !== undefined) comparison.matched.push(twin);
    return twin === undefined || !unclaimed.delete(twin);
  });
  for (const index of unmatched) {
    const rivals = [...unclaimed];
    const rival =
      rivals.find(({ name }) => name === index.name) ??
      // A collection has one text index at most.
      rivals.find((other) => isSameIndex(index, other) || (isText(index) && isText(other)));
    const named = withFreeName(index, comparison.matched);
    if (rival !== undefined && unclaimed.delete(rival)) comparison.changed.push({ declared: named, existing: rival });
    else comparison.missing.push(named);
  }
  comparison.extra.push(...unclaimed);
  return comparison;
}

/** An index that serves one declaration may have the name of another. */
function withFreeName(index: IndexSpec, existing: readonly IndexSpec[]): IndexSpec {
  let { name } = index;
  for (let count = 2; existing.some((other) => other.name === name); count++) name = `${index.name}_${count}`;
  return { ...index, name };
}
