import { isSameVariant, variantClassesOf, variantNameOf } from './declarations.js';
import { describeEntity } from './entity-schema.js';
import { itemTypeOf } from './field-type.js';
import { checkForeignKey } from './foreign-key.js';
import { callThunk, invalidModel, nameOf } from './invalid-model.js';
import type { Class, ClassSchema, EntitySchema, IndexSchema, RelationSchema } from './types.js';

function indexesOfLine({ target, root }: EntitySchema): IndexSchema[] {
  const isInLine = (other: Class): boolean =>
    other === target || other.prototype instanceof target || target.prototype instanceof other;
  return [root.target, ...variantClassesOf(root.target)]
    .filter(isInLine)
    .flatMap((member) => describeEntity(member).indexes);
}

function checkRelation(owner: ClassSchema, relation: RelationSchema): void {
  const { property, kind, target, key } = relation;
  const where = `${owner.name}.${property}`;
  const related = typeof target === 'function' && target.prototype === undefined ? callThunk(where, target) : undefined;
  if (typeof related !== 'function')
    throw invalidModel(where, 'needs an arrow function for its class: () => TheClass.');
  const other = describeEntity(related as Class);
  const ownsKey = kind === 'belongsTo' || kind === 'belongsToMany';
  if (!ownsKey && !('collection' in owner)) {
    throw invalidModel(where, 'is in an embedded class, which has no id to refer to. Move the relation to the entity.');
  }
  const holder = ownsKey ? owner : other;
  const field = holder.byProperty.get(key);
  if (field === undefined) {
    throw invalidModel(where, `has the key "${key}", which is no field of ${holder.name}. Declare it with @Field.`);
  }
  if (ownsKey && (field.type.kind === 'array') !== (kind === 'belongsToMany')) {
    throw invalidModel(
      where,
      `does not fit its key "${key}". Use @BelongsToMany for an array of ids, else @BelongsTo.`,
    );
  }
  checkForeignKey(owner, relation, other, indexesOfLine);
}

function checkReferences(schema: ClassSchema, seen: Set<ClassSchema>): void {
  if (seen.has(schema)) return;
  seen.add(schema);
  for (const relation of schema.relations.values()) checkRelation(schema, relation);
  for (const field of schema.fields) {
    const item = itemTypeOf(field.type);
    if (item.kind === 'embedded') checkReferences(item.schema, seen);
  }
}

function checkVariant(schema: EntitySchema): void {
  const { root, target, variant, typeKey } = schema;
  const twin = variantClassesOf(root.target).find(
    (other) => !isSameVariant(other, target) && variantNameOf(other) === variant,
  );
  if (twin !== undefined) {
    throw invalidModel(schema.name, `and ${nameOf(twin)} are both the variant "${String(variant)}". Rename one.`);
  }
  const field = schema.byStored.get(typeKey);
  if (field !== undefined && field.type.kind !== 'string') {
    throw invalidModel(`${schema.name}.${field.property}`, 'is the type key. Declare it as a String.');
  }
}

const checked = new WeakMap<Class, EntitySchema>();

/** The schema of an entity class, built and checked at first use. A wrong declaration is `INVALID_MODEL`. */
export function schemaOf(target: Class): EntitySchema {
  const known = checked.get(target);
  if (known !== undefined) return known;
  if (typeof target !== 'function') {
    throw invalidModel('A model', `must be a class, but this is ${typeof target}. Check its import.`);
  }
  const schema = describeEntity(target);
  checkReferences(schema, new Set());
  if (schema.variant !== undefined) checkVariant(schema);
  // Reading the indexes is what checks them.
  Reflect.get(schema, 'indexes');
  checked.set(target, schema);
  return schema;
}

const descendants = new WeakMap<readonly Class[], readonly EntitySchema[]>();

/** The descendants of `schema` declared so far. It is the same array until another is declared. */
export function variantsOf(schema: EntitySchema): readonly EntitySchema[] {
  const classes = variantClassesOf(schema.target);
  let variants = descendants.get(classes);
  if (variants === undefined) descendants.set(classes, (variants = Object.freeze(classes.map(schemaOf))));
  return variants;
}
