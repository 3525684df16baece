import { isDeepStrictEqual } from 'node:util';
import type { Document } from 'mongodb';
import { indexSpec, type IndexSpec } from '../../gateway/index.js';
import type { InferredClass, InferredType } from './infer.js';
import type { Shape } from './shape.js';
import { quoted, type Source } from './source.js';

const DIRECTIONS: readonly unknown[] = [1, -1, 'text', 'hashed', '2d', '2dsphere'];
const COPIED = ['expireAfterSeconds', 'default_language', 'language_override', 'bits', 'min', 'max', 'storageEngine'];
const DEFAULTS: Document = { default_language: 'english', language_override: 'language' };
const FREE: InferredType = { kind: 'free', seen: undefined };

/** Thrown for an index that `@Index` cannot express. */
class Undeclarable extends Error {}

/** The server lists a text index's fields under `weights`, with `_fts` and `_ftsx` in their place. */
function keyOf({ key, weights = {} }: IndexSpec): [path: string, direction: unknown][] {
  return Object.entries<unknown>(key).flatMap(([path, direction]): [string, unknown][] => {
    if (path === '_fts') return Object.keys(weights).map((text) => [text, 'text']);
    return path === '_ftsx' ? [] : [[path, direction]];
  });
}

function pathsIn(filter: Document = {}): string[] {
  return Object.entries<unknown>(filter).flatMap(([key, value]) =>
    key.startsWith('$') && Array.isArray(value) ? (value as Document[]).flatMap(pathsIn) : key,
  );
}

/** An index can name only declared fields, so this adds those that no scanned document has. */
export function addIndexedPaths(root: Shape, indexes: readonly IndexSpec[]): void {
  const paths = indexes.flatMap((index) => [
    ...keyOf(index).map(([path]) => path),
    ...pathsIn(index.partialFilterExpression),
    ...pathsIn(index.wildcardProjection),
  ]);
  for (const path of paths) {
    let shape = root;
    for (const name of path.split('.')) {
      while (shape.elements !== undefined && !/^\d+$/.test(name)) shape = shape.elements;
      if (name === '$**' || name === '_id' || (shape !== root && (shape.objects === 0 || shape.asMap()))) break;
      shape = shape.field(name);
    }
  }
}

interface Resolved {
  readonly path: string;
  readonly type: InferredType;
  readonly mayLack: boolean;
}

function elementOf(type: InferredType): InferredType {
  return type.kind === 'array' ? elementOf(type.of) : type;
}

function resolve(entity: InferredClass, stored: string): Resolved {
  if (stored === '_id') return { path: stored, type: FREE, mayLack: false };
  let type: InferredType = { kind: 'embedded', owner: entity };
  let mayLack = false;
  const names = stored.split('.').map((name) => {
    const holder = elementOf(type);
    if (name === '$**') type = FREE;
    else if (type.kind === 'array' && /^\d+$/.test(name)) type = type.of;
    else if (holder.kind === 'map' || holder.kind === 'free')
      [type, mayLack] = ['of' in holder ? holder.of : FREE, true];
    else {
      const field = holder.kind === 'embedded' ? holder.owner.fields.find((one) => one.stored === name) : undefined;
      if (field === undefined) throw new Undeclarable(`${quoted(stored)} is no field`);
      type = field.type;
      mayLack ||= field.optional || field.nullable || type.kind === 'array';
      return field.property;
    }
    return name;
  });
  return { path: names.join('.'), type: elementOf(type), mayLack };
}

function renamed(entity: InferredClass, document: Document): Document {
  return Object.fromEntries(
    Object.entries<unknown>(document).map(([key, value]) =>
      (key === '$and' || key === '$or') && Array.isArray(value)
        ? [key, (value as Document[]).map((branch) => renamed(entity, branch))]
        : [resolve(entity, key).path, value],
    ),
  );
}

function optionsOf(entity: InferredClass, index: IndexSpec, inherited: unknown): Document {
  const key = keyOf(index);
  const only = key.length === 1 && key[0] !== undefined ? resolve(entity, key[0][0]) : undefined;
  const given: Document = index;
  const options: Document = {};
  if (index.name !== indexSpec(Object.fromEntries(key)).name) options.name = index.name;
  for (const flag of ['unique', 'sparse', 'hidden']) if (given[flag]) options[flag] = true;
  // Without this, Tacit would leave the documents that lack the value out of the index.
  if (options.unique === true && only?.mayLack === true) options.sparse ??= false;
  for (const name of COPIED)
    if (given[name] !== undefined && given[name] !== DEFAULTS[name]) options[name] = given[name] as unknown;
  const isDated = only?.type.kind === 'free' || (only?.type.kind === 'scalar' && only.type.name === 'Date');
  if (index.expireAfterSeconds !== undefined && !isDated)
    throw new Undeclarable('it expires by a field that holds no dates');

  for (const name of ['partialFilterExpression', 'wildcardProjection'] as const) {
    if (index[name] !== undefined) options[name] = renamed(entity, index[name]);
  }
  const weights = Object.entries<unknown>(index.weights ?? {}).filter(([, weight]) => weight !== 1);
  if (weights.length > 0) options.weights = renamed(entity, Object.fromEntries(weights));
  const { version: _, ...collation } = (index.collation ?? {}) as Document;
  // An index that names no collation gets its collection's.
  if (!isDeepStrictEqual(index.collation, inherited))
    options.collation = index.collation === undefined ? { locale: 'simple' } : collation;
  return options;
}

/** An `@Index` for each of a collection's indexes, or a comment on why there can be none. */
export function indexDecorators(source: Source, entity: InferredClass, indexes: readonly IndexSpec[]): string[] {
  const inherited = indexes.find(({ name }) => name === '_id_')?.collation;
  return indexes
    .filter(({ name, clustered }: Document) => name !== '_id_' && clustered === undefined)
    .map((index) => {
      try {
        const key = keyOf(index);
        if (!key.every(([, direction]) => DIRECTIONS.includes(direction)))
          throw new Undeclarable('its kind is not known');
        const options = optionsOf(entity, index, inherited);
        const keys = renamed(entity, Object.fromEntries(key));
        const rest = Object.keys(options).length === 0 ? '' : `, ${source.literal(options)}`;
        return `@${source.use('Index')}(${source.literal(keys)}${rest})`;
      } catch (error) {
        if (!(error instanceof Undeclarable)) throw error;
        return `// The index ${quoted(index.name)} is left out: ${error.message}.`;
      }
    });
}
