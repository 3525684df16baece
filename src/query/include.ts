import { type ClassSchema, type FieldType, type RelationSchema, schemaOf } from '../schema/index.js';
import { suggest } from './suggest.js';
import { invalidArgument, kindOf, quote } from './values.js';

/** Where the path of a relation leads. */
export interface RelationPath {
  /** The last relation on the path, and the class that declares it. */
  readonly relation: RelationSchema;
  readonly owner: ClassSchema;
  /** The path of the key that a projection must load for the first relation, if that key is not `_id`. */
  readonly key: string | undefined;
}

export function ownsKey({ kind }: RelationSchema): boolean {
  return kind === 'belongsTo' || kind === 'belongsToMany';
}

/** The property in which `withCount` puts the size of a relation. */
export function countPropertyOf({ property }: RelationSchema): string {
  return `${property}Count`;
}

/** Checks that `path` leads to a relation, whether or not any document will be found. */
export function resolveRelation(schema: ClassSchema, path: unknown, method = 'include'): RelationPath {
  if (typeof path !== 'string') throw invalidArgument(`${method}() got ${kindOf(path)}. Pass the paths of relations.`);
  const names = path.split('.');
  let owner = schema;
  let last: RelationPath | undefined;
  let inMap = false;
  const parents: string[] = [];

  for (const [index, name] of names.entries()) {
    const relation = owner.relations.get(name);
    if (relation !== undefined) {
      const key = ownsKey(relation) ? (inMap ? parents : [...parents, relation.key]).join('.') : undefined;
      last = { relation, owner, key: last === undefined ? key : last.key };
      owner = schemaOf(relation.target());
      continue;
    }
    let type: FieldType | undefined = owner.byProperty.get(name)?.type;
    if (!inMap) parents.push(name);
    while (type?.kind === 'array' || type?.kind === 'map') {
      inMap ||= type.kind === 'map';
      type = type.of;
    }
    if (type?.kind !== 'embedded' || index === names.length - 1) {
      throw invalidArgument(
        `${method}(${quote(path)}) on ${schema.name}: ${owner.name} has no relation ${quote(name)}. ` +
          suggest(name, owner.relations.keys()),
      );
    }
    owner = type.schema;
  }
  return last as RelationPath;
}

/** A count in a stored field would be written by the next save. */
export function checkCountable({ relation, owner }: RelationPath): void {
  const property = countPropertyOf(relation);
  if (!owner.byProperty.has(property) && !owner.relations.has(property) && !(property in owner.target.prototype))
    return;
  throw invalidArgument(
    `withCount() would replace ${owner.name}.${property}, which the class declares. Rename that member or the relation.`,
  );
}
