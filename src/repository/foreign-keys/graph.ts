import { messageOf } from '../../errors/index.js';
import {
  type Class,
  classesWithForeignKeys,
  type EntitySchema,
  type FieldSchema,
  type OnDelete,
  replacementOf,
  schemaOf,
} from '../../schema/index.js';
import { warn } from '../../transaction/index.js';

export interface ForeignKey {
  /** The class that declares the key, which may be a variant. */
  readonly child: EntitySchema;
  readonly parent: EntitySchema;
  readonly field: FieldSchema;
  readonly rule: OnDelete;
}

/** The foreign keys that start or end at one root model. */
export interface Links {
  readonly keys: ForeignKey[];
  readonly referrers: ForeignKey[];
}

const reported = new WeakSet<Class>();
let graph: { readonly classes?: readonly Class[]; readonly links: Map<EntitySchema, Links> } = { links: new Map() };

/** A wrongly declared class cannot store children, and must not stop the writes of every other model. */
function usable(target: Class): EntitySchema | undefined {
  try {
    const schema = schemaOf(target);
    for (const { onDelete, target: parent } of schema.relations.values()) if (onDelete) schemaOf(parent());
    return schema;
  } catch (error) {
    if (!reported.has(target)) warn(`${messageOf(error)} Until then, its foreign keys do not hold.`, 'INVALID_MODEL');
    reported.add(target);
    return undefined;
  }
}

/** After a hot reload of the child alone, the rule of its earlier declaration must not reach the parent's deletes. */
function isOutdated({ child, parent }: ForeignKey, property: string): boolean {
  const replacement = replacementOf(child.target);
  const successor = replacement && usable(replacement);
  if (successor === undefined) return false;
  const next = successor.relations.get(property)?.target();
  return next === parent.target || next?.name !== parent.target.name;
}

function build(classes: readonly Class[]): Map<EntitySchema, Links> {
  const links = new Map<EntitySchema, Links>();
  const linksAt = ({ root }: EntitySchema): Links => {
    if (!links.has(root)) links.set(root, { keys: [], referrers: [] });
    return links.get(root) as Links;
  };
  for (const child of classes.flatMap((target) => usable(target) ?? [])) {
    for (const { property, key: name, onDelete: rule, target } of child.relations.values()) {
      if (rule === undefined) continue;
      const key = { child, parent: schemaOf(target()), field: child.byProperty.get(name) as FieldSchema, rule };
      const { keys } = linksAt(child);
      const isInherited = keys.some(
        (other) =>
          child.target.prototype instanceof other.child.target &&
          other.child.relations.get(property) === child.relations.get(property),
      );
      if (isInherited) continue;
      keys.push(key);
      if (!isOutdated(key, property)) linksAt(key.parent).referrers.push(key);
    }
  }
  return links;
}

/** Every model that is the child or the parent of a foreign key, among the classes that are declared so far. */
export function linkedModels(): ReadonlyMap<EntitySchema, Links> {
  const classes = classesWithForeignKeys();
  if (classes !== graph.classes) graph = { classes, links: build(classes) };
  return graph.links;
}
