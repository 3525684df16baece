import { TacitError } from '../../errors/index.js';
import type { Connection, DatabaseRef } from '../../gateway/index.js';
import type { EntitySchema } from '../../schema/index.js';
import { isRedeclaration, mayBeRedeclaration } from './redeclaration.js';

/** The models that `connect` was given for one connection. */
interface Listing {
  readonly models: readonly EntitySchema[];
  /** Their roots, by collection. */
  readonly roots: ReadonlyMap<string, readonly EntitySchema[]>;
}

const NONE: readonly EntitySchema[] = [];

/** The open connections, oldest first. */
const listed = new Map<Connection, Listing>();
let preferred: Connection | undefined;

export function register(connection: Connection, models: readonly EntitySchema[], isDefault: boolean): void {
  const roots = new Map<string, EntitySchema[]>();
  for (const { root } of models) roots.set(root.collection, [...(roots.get(root.collection) ?? []), root]);
  listed.set(connection, { models, roots });
  if (isDefault) preferred = connection;
}

/** Lists more models on an open connection. Each takes the place of an earlier declaration of its class. */
export function addModels(connection: Connection, added: readonly EntitySchema[]): void {
  const models = listed.get(connection)?.models;
  if (models === undefined || added.every((schema) => models.includes(schema))) return;
  const kept = models.filter((old) => !added.some((schema) => schema === old || isRedeclaration(schema, old)));
  register(connection, [...kept, ...added], false);
}

export function unregister(connection: Connection): void {
  listed.delete(connection);
  if (preferred === connection) preferred = undefined;
}

/** The same array until the list changes. */
export function modelsOf(connection: Connection): readonly EntitySchema[] {
  return listed.get(connection)?.models ?? NONE;
}

/** The connection of `DB`, if it is connected. */
export function defaultConnection(): Connection | undefined {
  return preferred;
}

export function soleConnection(): Connection | undefined {
  return listed.size === 1 ? [...listed.keys()][0] : undefined;
}

type Likeness = (root: EntitySchema, other: EntitySchema) => boolean;

function lists(connection: Connection, root: EntitySchema, isLike: Likeness): boolean {
  for (const other of listed.get(connection)?.roots.get(root.collection) ?? NONE) if (isLike(root, other)) return true;
  return false;
}

function findListing(root: EntitySchema, first: Connection | undefined, isLike: Likeness): Connection | undefined {
  if (first !== undefined && lists(first, root, isLike)) return first;
  for (const connection of listed.keys()) if (lists(connection, root, isLike)) return connection;
  return undefined;
}

/**
 * The connection that lists a model: `first` if that does, else the oldest that does. A class that none lists goes
 * where another declaration of it is listed, as after a hot reload.
 */
export function connectionListing({ root }: EntitySchema, first: Connection | undefined): Connection | undefined {
  return findListing(root, first, Object.is) ?? findListing(root, first, isRedeclaration);
}

/** A related model is in its owner's database, unless only another connection lists it. A test has every model in its own. */
export function relatedDatabase(schema: EntitySchema, owner: DatabaseRef): DatabaseRef {
  if (owner.connection.isForTest) return owner;
  const home = connectionListing(schema, owner.connection) ?? owner.connection;
  return home === owner.connection ? owner : home.home;
}

/** Where a model's statics go. */
export function homeOf(schema: EntitySchema): Connection {
  const home = connectionListing(schema, preferred);
  if (home !== undefined) return home;
  const likely = findListing(schema.root, preferred, mayBeRedeclaration);
  if (likely !== undefined && likely !== preferred) throw unsureOfHome(schema);
  if (preferred !== undefined) return preferred;
  throw new TacitError(
    'NOT_CONNECTED',
    `${schema.name} has no open connection. First await DB.connect(uri, { models: [${schema.name}] }).`,
  );
}

function unsureOfHome({ collection }: EntitySchema): TacitError {
  return new TacitError(
    'NOT_CONNECTED',
    `No connection lists this model of "${collection}", and a second connection lists one with the same fields. Their ` +
      "names are minified, so Tacit cannot tell whether they are one class. List it in its connection's models.",
  );
}
