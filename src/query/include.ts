import { type ClassSchema, type FieldType, schemaOf } from '../schema/index.js';
import { suggest } from './suggest.js';
import { invalidArgument, kindOf, quote } from './values.js';

/**
 * Checks that `path` leads to a relation, whether or not any document will be found. Returns the path of the key that
 * a projection must load for its first relation, if that key is not `_id`.
 */
export function keyForInclude(schema: ClassSchema, path: unknown): string | undefined {
  if (typeof path !== 'string') throw invalidArgument(`include() got ${kindOf(path)}. Pass the paths of relations.`);
  const names = path.split('.');
  let owner = schema;
  let key: string | undefined;
  let crossed = false;
  let inMap = false;
  const parents: string[] = [];

  for (const [index, name] of names.entries()) {
    const relation = owner.relations.get(name);
    if (relation !== undefined) {
      if (!crossed && (relation.kind === 'belongsTo' || relation.kind === 'belongsToMany')) {
        key = (inMap ? parents : [...parents, relation.key]).join('.');
      }
      crossed = true;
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
        `include(${quote(path)}) on ${schema.name}: ${owner.name} has no relation ${quote(name)}. ` +
          suggest(name, owner.relations.keys()),
      );
    }
    owner = type.schema;
  }
  return key;
}
