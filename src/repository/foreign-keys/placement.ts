import { TacitError } from '../../errors/index.js';
import type { DatabaseRef } from '../../gateway/index.js';
import type { EntitySchema } from '../../schema/index.js';
import { connectionListing, defaultConnection, relatedDatabase } from '../target/registry.js';
import { linkedModels } from './graph.js';

function areLinked(one: EntitySchema, other: EntitySchema): boolean {
  const links = linkedModels().get(one.root);
  if (links === undefined) return false;
  return (
    links.keys.some(({ parent }) => parent.root === other.root) ||
    links.referrers.some(({ child }) => child.root === other.root)
  );
}

/**
 * Where the documents of `related` are for the documents of `owner` in `here`. If one connection is the home of both
 * ends of a foreign key, then any other database holds a pair of its own, as an archive does.
 */
export function databaseOfRelated(related: EntitySchema, owner: EntitySchema, here: DatabaseRef): DatabaseRef {
  const there = relatedDatabase(related, here);
  if (there === here || !areLinked(owner, related)) return there;
  return (connectionListing(owner, there.connection) ?? defaultConnection()) === there.connection ? here : there;
}

/** As `databaseOfRelated`. A key holds only if each end leads to the other, so any other layout is refused. */
export function databaseOfOtherEnd(other: EntitySchema, own: EntitySchema, here: DatabaseRef): DatabaseRef {
  const there = databaseOfRelated(other, own, here);
  // A write through another client is refused as such.
  if (there === here || there.connection.client !== here.connection.client) return there;
  const [name, back] = [here.db.databaseName, databaseOfRelated(own, other, there).db.databaseName];
  if (back === name) return there;
  throw new TacitError(
    'FOREIGN_CONNECTION',
    `A foreign key links this ${own.name} in the database "${name}" with ${other.name} in "${there.db.databaseName}", ` +
      `whose writes look for ${own.name} in "${back}", so the key could not hold. Keep both models in one database, ` +
      'or list each on the connection of its own database, or remove the onDelete option.',
  );
}
