import type { PlacedIndex } from './declared-indexes.js';
import { invalidModel, refuseUnknownOptions } from './invalid-model.js';
import type {
  ClassSchema,
  EntitySchema,
  FieldSchema,
  FieldType,
  IndexSchema,
  OnDelete,
  RelationSchema,
} from './types.js';

const RULES: readonly unknown[] = ['cascade', 'restrict', 'nullify'];

/** Undefined for a converter that does not say what it stores. */
function storedKindOf(type: FieldType): string | undefined {
  return type.kind === 'custom' ? type.storedAs && storedKindOf(type.storedAs) : type.kind;
}

/** Whether a soft delete of the parent leaves the children alone, since a restore could not undo the rule. */
export function waitsForRemoval(rule: OnDelete, child: EntitySchema): boolean {
  return rule === 'nullify' || (rule === 'cascade' && child.deletedAt === undefined);
}

/** The indexes that may cover a document of the class: its own, and those of its ancestors and variants. */
type IndexesOf = (schema: EntitySchema) => readonly IndexSchema[];

/** Refuses an `onDelete` that could not be made to hold. */
export function checkForeignKey(
  owner: ClassSchema,
  relation: RelationSchema,
  parent: EntitySchema,
  indexesOf: IndexesOf,
): void {
  const where = `${owner.name}.${relation.property}`;
  const { onDelete, options } = relation;
  if (options !== undefined) refuseUnknownOptions(where, options, ['onDelete']);
  if (onDelete === undefined) return;
  if (!RULES.includes(onDelete)) throw invalidModel(where, `has an unknown onDelete. Use one of: ${RULES.join(', ')}.`);
  if (!('collection' in owner)) {
    throw invalidModel(where, 'has onDelete in an embedded class. Move the key to an entity, or drop the option.');
  }
  const special = [owner as EntitySchema, parent].find(({ creation }) => creation !== undefined);
  if (special !== undefined) {
    throw invalidModel(
      where,
      `has onDelete, but ${special.name} is capped or a time series, which no transaction can write. Drop the option.`,
    );
  }
  const key = owner.byProperty.get(relation.key) as FieldSchema;
  if (onDelete === 'nullify' && ((!key.optional && !key.nullable) || key.role !== undefined)) {
    throw invalidModel(where, `would nullify "${key.property}", which is required. Make it nullable or optional.`);
  }
  const [own, other] = [storedKindOf(key.type), storedKindOf(parent.id.type)];
  if (own !== undefined && other !== undefined && own !== other) {
    throw invalidModel(
      where,
      `has a key of type ${own}, but the id of ${parent.name} is of type ${other}, so a delete would not find its ` +
        `children. Give "${key.property}" the type of that id.`,
    );
  }
  checkExpiry(where, owner as EntitySchema, onDelete, parent, indexesOf);
}

/** The server applies no rule to a document that expires, so a parent may expire only once it has no children left. */
function checkExpiry(
  where: string,
  child: EntitySchema,
  rule: OnDelete,
  parent: EntitySchema,
  indexesOf: IndexesOf,
): void {
  const isOnMark = ({ key }: IndexSchema, { deletedAt }: EntitySchema): boolean =>
    Object.keys(key)[0] === deletedAt?.stored;
  // A child is marked no later than its parent. A partial index would keep some children.
  const childLifetimes = [...child.root.indexes, ...child.indexes]
    .filter((index) => isOnMark(index, child) && coversAll(index, child))
    .flatMap(({ options }) => options.expireAfterSeconds ?? []);
  for (const index of indexesOf(parent)) {
    const lifetime = index.options.expireAfterSeconds;
    if (lifetime === undefined) continue;
    const followsRule = isOnMark(index, parent) && !waitsForRemoval(rule, child);
    if (followsRule && (child.deletedAt === undefined || Math.min(...childLifetimes) <= lifetime)) continue;
    const remedy = followsRule
      ? `Give the @DeletedAt field of ${child.name} an index with an expireAfterSeconds of ${lifetime} or less, or delete`
      : 'Drop the option, or delete';
    throw invalidModel(
      where,
      `has onDelete, but the server deletes expired ${parent.name} documents by itself and would apply no rule. ` +
        `${remedy} the parents with deleteMany instead of expireAfterSeconds.`,
    );
  }
}

/** A variant's index is partial by the type key. */
function coversAll({ options }: IndexSchema, { typeKey, variant }: EntitySchema): boolean {
  return Object.keys(options.partialFilterExpression ?? {}).every((name) => name === typeKey && variant !== undefined);
}

function findsAll({ key, options }: IndexSchema, stored: string): boolean {
  const isWhole = options.partialFilterExpression === undefined && options.collation === undefined;
  return isWhole && Object.keys(key)[0] === stored;
}

/** Indexes for the foreign keys that have none. Without one, each delete of a parent would scan all the children. */
export function unindexedKeys(schema: EntitySchema, indexes: readonly IndexSchema[]): PlacedIndex[] {
  return [...schema.relations.values()].flatMap(({ key, onDelete }) => {
    const stored = onDelete && schema.byProperty.get(key)?.stored;
    if (stored === undefined || stored === '_id' || indexes.some((index) => findsAll(index, stored))) return [];
    const isNameTaken = indexes.some((index) => Object.keys(index.key).join() === stored);
    return { prefix: '', keys: { [key]: 1 }, options: isNameTaken ? { name: `${stored}_1_all` } : {} };
  });
}
