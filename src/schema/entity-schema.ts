import { describeClass } from './class-schema.js';
import { creationOf } from './collection-kind.js';
import { declarationsOf, embeddedRootOf, lineageOf, markOf, variantClassesOf, variantNameOf } from './declarations.js';
import { declaredIndexes } from './declared-indexes.js';
import { unindexedKeys } from './foreign-key.js';
import { isLegalName, NAME_RULE } from './field-schema.js';
import { distinctIndexes, indexSchemaOf, indexSchemasOf } from './index-schema.js';
import { invalidModel, nameOf, refuseUnknownOptions } from './invalid-model.js';
import type { EntityOptions } from './options.js';
import { storedPathOf } from './stored-path.js';
import type { Class, ClassSchema, EntitySchema, FieldRole, FieldSchema, HookName, IndexSchema } from './types.js';

type Placement = Pick<EntitySchema, 'collection' | 'creation' | 'typeKey' | 'shardKey' | 'variant'>;

const ROLES = ['id', 'version', 'createdAt', 'updatedAt', 'deletedAt', 'tenant'] as const;

function hooksOf(target: Class): EntitySchema['hooks'] {
  const declared = lineageOf(target)
    .flatMap(declarationsOf)
    .flatMap(({ hooks }) => hooks);
  const named = (name: HookName): readonly (string | symbol)[] =>
    Object.freeze([...new Set(declared.filter((hook) => hook.name === name).map((hook) => hook.method))]);
  return Object.freeze({
    beforeSave: named('beforeSave'),
    afterSave: named('afterSave'),
    beforeCreate: named('beforeCreate'),
    afterCreate: named('afterCreate'),
    beforeUpdate: named('beforeUpdate'),
    afterUpdate: named('afterUpdate'),
    beforeDelete: named('beforeDelete'),
    afterDelete: named('afterDelete'),
    afterValidate: named('afterValidate'),
    afterLoad: named('afterLoad'),
    afterCommit: named('afterCommit'),
    afterRollback: named('afterRollback'),
  });
}

function fieldWith(role: FieldRole, { name, fields }: ClassSchema): FieldSchema | undefined {
  const [first, second] = fields.filter((field) => field.role === role);
  if (first && second) {
    throw invalidModel(name, `has two ${role} fields, ${first.property} and ${second.property}. Keep one.`);
  }
  return first;
}

function placeRoot(shape: ClassSchema, collection: unknown, options: EntityOptions): Placement {
  if (typeof collection !== 'string' || !/^(?!system\.|\.)[^$]+$/.test(collection) || collection.includes('\0')) {
    throw invalidModel(
      shape.name,
      `has no valid collection name. Write @Entity('name'), with no "$" in it and no "system." before it.`,
    );
  }
  refuseUnknownOptions(`@Entity of ${shape.name}`, options, [
    'shardKey',
    'typeKey',
    'timeseries',
    'expireAfterSeconds',
    'capped',
  ]);
  const { typeKey = '__t', shardKey = [] } = options;
  if (!isLegalName(typeKey) || typeKey === '_id') {
    throw invalidModel(shape.name, `cannot use ${JSON.stringify(typeKey)} as its typeKey. ${NAME_RULE}`);
  }
  const paths: readonly unknown[] = Array.isArray(shardKey) ? shardKey : Object.keys(shardKey);
  const storedPaths = (typeof shardKey === 'string' ? [shardKey] : paths).map((path) => {
    const found = storedPathOf(shape, String(path));
    if (found !== undefined) return found.path;
    throw invalidModel(shape.name, `has "${String(path)}" in its shardKey, which is no field. Use a property's path.`);
  });
  return {
    collection,
    creation: creationOf(shape, options),
    typeKey: shape.byProperty.get(typeKey)?.stored ?? typeKey,
    shardKey: Object.freeze(storedPaths),
    variant: undefined,
  };
}

function placeVariant(shape: ClassSchema, variant: unknown, parent: EntitySchema): Placement {
  if (typeof variant !== 'string' || variant === '') {
    throw invalidModel(shape.name, "has @Variant without a name. Write @Variant('name').");
  }
  // Queries and updates through the parent reach this class's documents too, so they must agree on these.
  for (const role of ROLES) {
    const own = fieldWith(role, shape);
    if (own?.stored === parent[role]?.stored && own?.type.kind === parent[role]?.type.kind) continue;
    throw invalidModel(shape.name, `is a variant with its own ${role} field. Declare it on ${parent.root.name}.`);
  }
  for (const { property, stored } of parent.fields) {
    if (shape.byProperty.get(property)?.stored === stored) continue;
    throw invalidModel(
      `${shape.name}.${property}`,
      `must be stored as "${stored}", as in ${parent.name}. Use that name.`,
    );
  }
  return {
    collection: parent.collection,
    creation: parent.creation,
    typeKey: parent.typeKey,
    shardKey: parent.shardKey,
    variant,
  };
}

function indexesOf(schema: EntitySchema, parent: EntitySchema | undefined): readonly IndexSchema[] {
  const lineage = lineageOf(schema.target);
  const own = parent ? lineage.slice(lineage.indexOf(parent.target) + 1) : lineage;
  const family = parent ? [schema.target, ...variantClassesOf(schema.target)] : [];
  const variants = family.flatMap((target) => variantNameOf(target) ?? []);
  const indexes = declaredIndexes(schema, own).flatMap((index) => indexSchemasOf(schema, index, variants));
  const declared = [...(parent?.indexes ?? []), ...indexes];
  if (schema.creation?.timeseries !== undefined && declared.some(({ options }) => options.unique === true)) {
    throw invalidModel(schema.name, 'is a time series, which cannot have a unique index. Remove the unique option.');
  }
  const forKeys = unindexedKeys(schema, declared).map((index) => indexSchemaOf(schema, index, []));
  return distinctIndexes(schema.name, [...declared, ...forKeys]);
}

function parentOf(target: Class): EntitySchema {
  const parent = lineageOf(target).findLast((base) => base !== target && markOf(base) !== undefined);
  if (parent !== undefined && markOf(parent)?.kind !== 'embedded') return describeEntity(parent);
  throw invalidModel(nameOf(target), 'is a @Variant but extends no entity. Extend an @Entity or @Embedded class.');
}

function assemble(target: Class): EntitySchema {
  const mark = markOf(target);
  if (mark === undefined) {
    const remedy = "Add @Entity('collection'), or @Variant('name') to share a parent's collection.";
    throw invalidModel(nameOf(target), `is not an entity. ${remedy}`);
  }
  if (mark.kind === 'embedded' || embeddedRootOf(target) !== undefined) {
    throw invalidModel(nameOf(target), 'is embedded, so it has no collection. Use the entity that holds it.');
  }
  const shape = describeClass(target, 'entity');
  const parent = mark.kind === 'variant' ? parentOf(target) : undefined;
  const placement =
    mark.kind === 'entity'
      ? placeRoot(shape, mark.collection, mark.options)
      : placeVariant(shape, mark.name, parentOf(target));

  const id = fieldWith('id', shape);
  if (id === undefined || id.optional || id.nullable || id.type.kind === 'array') {
    throw invalidModel(shape.name, 'has an id that is optional, nullable or an array. Declare it as in @Id(String).');
  }
  const schema: EntitySchema = {
    ...shape,
    ...placement,
    id,
    version: fieldWith('version', shape),
    createdAt: fieldWith('createdAt', shape),
    updatedAt: fieldWith('updatedAt', shape),
    deletedAt: fieldWith('deletedAt', shape),
    tenant: fieldWith('tenant', shape),
    hooks: hooksOf(target),
    get root() {
      return parent?.root ?? schema;
    },
    // Not kept: a variant's indexes cover its descendants, which may be declared later.
    get indexes() {
      return indexesOf(schema, parent);
    },
  };
  return Object.freeze(schema);
}

const schemas = new WeakMap<Class, EntitySchema>();

/** The schema of an entity, without a look into the classes that it refers to, which may refer back to it. */
export function describeEntity(target: Class): EntitySchema {
  let schema = schemas.get(target);
  if (schema === undefined) schemas.set(target, (schema = assemble(target)));
  return schema;
}
