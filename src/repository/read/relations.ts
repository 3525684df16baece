import type { Document } from 'mongodb';
import { castStored, READ_OPTIONS, UNCASTABLE } from '../../codec/index.js';
import { crud, idKey } from '../../gateway/index.js';
import { implicitFilterOf } from '../../query/index.js';
import {
  type ClassSchema,
  type FieldSchema,
  type FieldType,
  itemTypeOf,
  type RelationSchema,
  schemaOf,
} from '../../schema/index.js';
import { ModelTarget } from '../target/resolver.js';
import { afterLoad, hydrate } from './hydrate.js';
import { connectionListing } from '../target/registry.js';
import { type Instance, stateOf } from '../instance/state.js';

type Tree = Map<string, Tree>;

/** A command holds 16 MB, which leaves each of these keys over 300 bytes. */
const KEYS_PER_QUERY = 50_000;

/** What the queries for relations take over from the query for their owners. */
interface Source {
  readonly target: ModelTarget;
  readonly options: Document;
}

/** Loads the relations at `paths` onto `owners`, with one query for each relation. */
export async function include(
  target: ModelTarget,
  owners: readonly Instance[],
  paths: readonly string[],
  options: Document = {},
): Promise<void> {
  const tree: Tree = new Map();
  for (const path of paths) {
    let level = tree;
    for (const name of path.split('.')) {
      if (!level.has(name)) level.set(name, new Map());
      level = level.get(name) as Tree;
    }
  }
  const shared = ['readConcern', 'readPreference', 'comment', 'maxTimeMS'].filter(
    (name) => options[name] !== undefined,
  );
  const source = { target, options: Object.fromEntries(shared.map((name) => [name, options[name] as unknown])) };
  await descend(source, target.schema, owners, tree);
}

async function descend(source: Source, schema: ClassSchema, owners: readonly Instance[], tree: Tree): Promise<void> {
  if (owners.length === 0) return;
  for (const [name, below] of tree) {
    const relation = schema.relations.get(name);
    const item = relation ? undefined : itemTypeOf((schema.byProperty.get(name) as FieldSchema).type);
    if (relation !== undefined) await load(source, schema, relation, owners, below);
    else if (item?.kind === 'embedded')
      await descend(
        source,
        item.schema,
        owners.flatMap((owner) => itemsIn(owner[name])),
        below,
      );
  }
}

function itemsIn(value: unknown): Instance[] {
  if (value === undefined || value === null) return [];
  if (Array.isArray(value)) return value.flatMap(itemsIn);
  return value instanceof Map ? [...value.values()].flatMap(itemsIn) : [value as Instance];
}

/** A related model is in its owner's database, unless only another connection lists it. */
function relatedTarget({ databaseRef, concerns }: ModelTarget, relation: RelationSchema): ModelTarget {
  const schema = schemaOf(relation.target());
  const home = connectionListing(schema, databaseRef.connection) ?? databaseRef.connection;
  return new ModelTarget(schema, home === databaseRef.connection ? databaseRef : home.home, undefined, concerns);
}

/** One side's key as the other side stores it. Their types may differ, and a converter takes only its own values. */
function storedKey(value: unknown, own: FieldType, other: FieldType): unknown {
  const plain = own.kind === 'custom' ? castStored(own, value) : value;
  if (plain === UNCASTABLE) return plain;
  if (other.kind !== 'custom') return castStored(other, plain);
  return own.kind === 'custom' ? plain : castStored(other.storedAs ?? own, plain);
}

async function load(
  source: Source,
  ownerSchema: ClassSchema,
  relation: RelationSchema,
  owners: readonly Instance[],
  below: Tree,
): Promise<void> {
  const target = relatedTarget(source.target, relation);
  const { schema } = target;
  const { kind, key, property } = relation;
  const ownsKey = kind === 'belongsTo' || kind === 'belongsToMany';
  const ownField = (ownsKey ? ownerSchema.byProperty.get(key) : ownerSchema.byStored.get('_id')) as FieldSchema;
  const otherField = ownsKey ? schema.id : (schema.byProperty.get(key) as FieldSchema);

  const ids = new Map<string, unknown>();
  const keysByOwner = owners.map((owner) =>
    [owner[ownField.property]].flat().flatMap((value) => {
      const id = value === undefined ? null : storedKey(value, itemTypeOf(ownField.type), itemTypeOf(otherField.type));
      if (id === null || id === UNCASTABLE) return [];
      ids.set(idKey(id), id);
      return idKey(id);
    }),
  );

  const related = ids.size === 0 ? [] : await fetch(target, otherField, [...ids.values()], source.options);
  const byKey = new Map<string, Instance[]>();
  for (const instance of related) {
    const held = [stateOf(instance).stored?.[otherField.stored] as unknown].flat();
    for (const found of new Set(held.map(idKey))) {
      if (byKey.get(found)?.push(instance) === undefined) byKey.set(found, [instance]);
    }
  }
  owners.forEach((owner, index) => {
    const matches = (keysByOwner[index] as string[]).flatMap((found) => byKey.get(found) ?? []);
    owner[property] = kind === 'belongsTo' || kind === 'hasOne' ? (matches[0] ?? null) : matches;
  });
  await descend({ target, options: source.options }, schema, related, below);
  await afterLoad(schema, related);
}

async function fetch(target: ModelTarget, field: FieldSchema, ids: unknown[], options: Document): Promise<Instance[]> {
  await target.ready();
  const found = new Map<string, Document>();
  for (let start = 0; start < ids.length; start += KEYS_PER_QUERY) {
    const filter = {
      [field.stored]: { $in: ids.slice(start, start + KEYS_PER_QUERY) },
      ...implicitFilterOf(target.schema, false),
    };
    const documents = await crud.readAll(crud.findCommand(target, filter, { ...options, ...READ_OPTIONS }));
    if (ids.length <= KEYS_PER_QUERY) return hydrate(target, documents);
    // A document with an array of keys may match more than one query.
    for (const document of documents) found.set(idKey(document._id), document);
  }
  return hydrate(target, [...found.values()]);
}
