import { isDeepStrictEqual } from 'node:util';
import { type CreateIndexesOptions, type Document, type IndexDirection, ObjectId } from 'mongodb';
import type { PlacedIndex } from './declared-indexes.js';
import { invalidModel, refuseUnknownOptions } from './invalid-model.js';
import { type StoredPath, storedPathOf } from './stored-path.js';
import type { EntitySchema, IndexSchema } from './types.js';

const DIRECTIONS: readonly unknown[] = [1, -1, 'text', 'hashed', '2d', '2dsphere'];
const OPTIONS = [
  ...['name', 'unique', 'sparse', 'partialFilterExpression', 'expireAfterSeconds', 'collation', 'hidden', 'weights'],
  ...['default_language', 'language_override', 'textIndexVersion', '2dsphereIndexVersion', 'bits', 'min', 'max'],
  ...['wildcardProjection', 'storageEngine'],
];

const ANY_VALUE = {
  $type: ['number', 'string', 'object', 'binData', 'objectId', 'bool', 'date', 'regex', 'timestamp'],
};

/**
 * Matches every value of the type, but neither null nor a missing field. A range does it where it can, because
 * `$exists` matches null, and the planner does not use a `$type` index for an equality query.
 */
function hasValue({ type, mayBeEmpty }: StoredPath): Document {
  switch (type.kind) {
    case 'string':
      return { $gte: '' };
    case 'number':
    case 'bigint':
    case 'decimal':
      return { $gte: -Infinity };
    case 'boolean':
      return { $gte: false };
    case 'date':
      return { $gte: new Date(-8.64e15) };
    case 'objectId':
      return { $gte: new ObjectId('0'.repeat(24)) };
    case 'uuid':
    case 'buffer':
      return { $gte: Buffer.alloc(0) };
    default:
      return mayBeEmpty ? ANY_VALUE : { $exists: true };
  }
}

function allOf(conditions: readonly Document[]): Document {
  const entries = conditions.flatMap((condition) => Object.entries<unknown>(condition));
  const merged = Object.fromEntries(entries);
  if (Object.keys(merged).length === entries.length) return merged;
  // The server allows $and only at the top of a partial filter.
  return { $and: entries.flatMap(([key, value]) => (key === '$and' ? (value as Document[]) : [{ [key]: value }])) };
}

function defaultName(key: IndexSchema['key']): string {
  return Object.entries(key).flat().join('_');
}

/**
 * The indexes that one declaration needs. A unique index that leaves documents out serves no sort, and one that is
 * limited by `$type` serves no lookup either, so an ordinary index may have to stand beside it.
 */
export function indexSchemasOf(
  schema: EntitySchema,
  declared: PlacedIndex,
  variants: readonly string[],
): IndexSchema[] {
  const index = indexSchemaOf(schema, declared, variants);
  const { partialFilterExpression: filter = {}, collation } = index.options;
  const conditions = [filter, ...((filter.$and as Document[] | undefined) ?? [])];
  const isByType = conditions.some((condition) => Object.values(condition).includes(ANY_VALUE));
  if (declared.isAlsoPlain !== true && !isByType) return [index];
  const plain = indexSchemaOf(schema, { ...declared, options: collation ? { collation } : {} }, variants);
  if (!isDeepStrictEqual(plain.key, index.key)) return [index, plain];
  if (isDeepStrictEqual(plain.options.partialFilterExpression ?? {}, filter)) return [index];
  const name = `${index.options.name ?? defaultName(index.key)}_all`;
  return [index, Object.freeze({ key: plain.key, options: Object.freeze({ ...plain.options, name }) })];
}

/** `variants` are the type key's values that the index is limited to: none for a root's. */
export function indexSchemaOf(schema: EntitySchema, declared: PlacedIndex, variants: readonly string[]): IndexSchema {
  const where = `An index of ${schema.name}`;
  const resolve = (path: string): StoredPath => {
    const found = storedPathOf(schema, declared.prefix + path);
    if (found !== undefined) return found;
    if (declared.prefix + path === schema.typeKey)
      return { path, type: { kind: 'string' }, mayLack: false, mayBeEmpty: false };
    throw invalidModel(where, `names "${declared.prefix}${path}", which is no field. Use a declared property's path.`);
  };
  const translate = (document: Document): Document =>
    Object.fromEntries(
      Object.entries<unknown>(document).map(([key, value]) =>
        (key === '$and' || key === '$or') && Array.isArray(value)
          ? [key, (value as Document[]).map(translate)]
          : [resolve(key).path, value],
      ),
    );

  refuseUnknownOptions(where, declared.options, OPTIONS);
  const directions = Object.values<IndexDirection>(Object(declared.keys) as IndexSchema['key']);
  if (directions.length === 0 || !directions.every((direction) => DIRECTIONS.includes(direction))) {
    throw invalidModel(where, `needs keys such as { name: 1 }. Give each one of: ${DIRECTIONS.join(', ')}.`);
  }
  const named = translate(declared.keys) as IndexSchema['key'];
  const tenant = declared.options.unique === true ? schema.tenant?.stored : undefined;
  const isPerTenant = tenant !== undefined && !(tenant in named);
  const key: IndexSchema['key'] = isPerTenant ? { [tenant]: 1, ...named } : named;
  const paths = Object.keys(declared.keys).map(resolve);
  const only = paths.length === 1 ? paths[0] : undefined;
  const options: CreateIndexesOptions = { ...declared.options };
  if (options.weights) options.weights = translate(options.weights);
  if (options.wildcardProjection) options.wildcardProjection = translate(options.wildcardProjection);
  if (options.name !== undefined && declared.prefix !== '') options.name = declared.prefix + options.name;
  if (options.expireAfterSeconds !== undefined) {
    const dated = only !== undefined && ['date', 'object', 'custom'].includes(only.type.kind);
    if (!dated || !(options.expireAfterSeconds >= 0)) {
      throw invalidModel(where, 'would never expire anything. Give expireAfterSeconds, 0 or more, to one Date field.');
    }
    if (isPerTenant) {
      throw invalidModel(where, 'is unique for each tenant, and such an index cannot expire. Declare two indexes.');
    }
  }

  const conditions: Document[] = [];
  if (options.partialFilterExpression) conditions.push(translate(options.partialFilterExpression));
  if (options.unique === true) {
    if (only?.mayLack === true && options.sparse === undefined) conditions.push({ [only.path]: hasValue(only) });
    // Equality with null also matches a missing field.
    const deletedAt = schema.deletedAt?.stored;
    if (deletedAt !== undefined && !(deletedAt in key)) conditions.push({ [deletedAt]: null });
  }
  if (variants.length > 0) {
    conditions.push({ [schema.typeKey]: variants.length === 1 ? variants[0] : { $in: variants.toSorted() } });
    // Siblings may index the same key, and names must differ.
    options.name ??= `${defaultName(key)}_${schema.variant ?? ''}`;
  }
  if (conditions.length > 0 || (isPerTenant && options.sparse === true)) {
    // The server refuses an index that is both sparse and partial, and the tenant would put every document in a sparse one.
    if (options.sparse === true) {
      const present = paths.map(({ path }) => ({ [path]: { $exists: true } }));
      conditions.push(present.length === 1 ? allOf(present) : { $or: present });
    }
    delete options.sparse;
    options.partialFilterExpression = allOf(conditions);
  }
  return Object.freeze({ key: Object.freeze(key), options: Object.freeze(options) });
}

/** Drops repeats, and refuses what the server could not hold side by side. */
export function distinctIndexes(model: string, indexes: readonly IndexSchema[]): readonly IndexSchema[] {
  const byName = new Map<string, IndexSchema>();
  for (const index of indexes) {
    const name = index.options.name ?? defaultName(index.key);
    if (!isDeepStrictEqual(byName.get(name) ?? index, index)) {
      throw invalidModel(model, `has two different indexes called "${name}". Remove one, or give it another { name }.`);
    }
    byName.set(name, index);
  }
  const unnamed = ({ key, options }: IndexSchema): unknown => [Object.entries(key), { ...options, name: undefined }];
  const distinct = [...byName.values()].filter(
    (index, position, all) => all.findIndex((other) => isDeepStrictEqual(unnamed(other), unnamed(index))) === position,
  );
  if (distinct.filter(({ key }) => Object.values(key).includes('text')).length > 1) {
    throw invalidModel(
      model,
      'has two text indexes, and a collection may have one. List all the fields in one @Index.',
    );
  }
  return Object.freeze(distinct);
}
