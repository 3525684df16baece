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

/** Refuses an `onDelete` that could not be made to hold. */
export function checkForeignKey(owner: ClassSchema, relation: RelationSchema, parent: EntitySchema): void {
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
  // A soft delete that applies the rule leaves nothing for the expiry to do.
  const harmless = waitsForRemoval(onDelete, owner as EntitySchema) ? undefined : parent.deletedAt?.stored;
  const expires = parent.indexes.some(
    ({ key: paths, options: { expireAfterSeconds } }) =>
      expireAfterSeconds !== undefined && Object.keys(paths)[0] !== harmless,
  );
  if (expires) {
    throw invalidModel(
      where,
      `has onDelete, but the server deletes expired ${parent.name} documents by itself and would apply no rule. ` +
        'Drop the option, or delete them with deleteMany instead of expireAfterSeconds.',
    );
  }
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
