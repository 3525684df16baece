import { TacitError } from '../../errors/index.js';
import type { Connection } from '../../gateway/index.js';
import type { EntitySchema } from '../../schema/index.js';

/** The open connections, oldest first, each with the models that `connect` was given. */
const listed = new Map<Connection, readonly EntitySchema[]>();
const roots = new WeakMap<Connection, ReadonlySet<EntitySchema>>();
let preferred: Connection | undefined;

export function register(connection: Connection, models: readonly EntitySchema[], isDefault: boolean): void {
  listed.set(connection, models);
  roots.set(connection, new Set(models.map(({ root }) => root)));
  if (isDefault) preferred = connection;
}

export function unregister(connection: Connection): void {
  listed.delete(connection);
  if (preferred === connection) preferred = undefined;
}

export function modelsOf(connection: Connection): readonly EntitySchema[] {
  return listed.get(connection) ?? [];
}

/** The connection of `DB`, if it is connected. */
export function defaultConnection(): Connection | undefined {
  return preferred;
}

export function soleConnection(): Connection | undefined {
  return listed.size === 1 ? [...listed.keys()][0] : undefined;
}

/** The connection that lists a model: `first` if that does, else the oldest that does. */
export function connectionListing(schema: EntitySchema, first: Connection | undefined): Connection | undefined {
  const { root } = schema;
  if (first !== undefined && roots.get(first)?.has(root)) return first;
  for (const connection of listed.keys()) if (roots.get(connection)?.has(root)) return connection;
  return undefined;
}

/** Where a model's statics go. */
export function homeOf(schema: EntitySchema): Connection {
  const home = connectionListing(schema, preferred) ?? preferred;
  if (home !== undefined) return home;
  throw new TacitError(
    'NOT_CONNECTED',
    `${schema.name} has no open connection. First await DB.connect(uri, { models: [${schema.name}] }).`,
  );
}
