import type { Document } from 'mongodb';
import type { DatabaseRef } from './connection.js';

const DROPPING = new Set(['drop', 'dropDatabase', 'dropIndexes', 'deleteIndexes', 'convertToCapped']);

/** By deployment and database, since every connection to a database loses the same indexes. */
const counts = new Map<string, number>();

function keyOf({ connection, db }: DatabaseRef): string {
  return `${connection.deploymentKey}/${db.databaseName}`;
}

/** How often this process has dropped something in a database. What is known of its indexes holds for one count. */
export function dropCount(databaseRef: DatabaseRef): number {
  return counts.size === 0 ? 0 : (counts.get(keyOf(databaseRef)) ?? 0);
}

export function noteDrop(databaseRef: DatabaseRef): void {
  counts.set(keyOf(databaseRef), dropCount(databaseRef) + 1);
}

/** Call it when a raw command has ended, in an error too: a drop whose reply was lost may have happened. */
export function noteDropsOf(name: string, command: Document, databaseRef: DatabaseRef): void {
  if (DROPPING.has(name)) noteDrop(databaseRef);
  if (name !== 'renameCollection') return;
  for (const namespace of [command.renameCollection, command.to] as unknown[]) {
    const database = typeof namespace === 'string' ? /^([^/\\. "$*<>:|?\0]+)\./.exec(namespace)?.[1] : undefined;
    if (database !== undefined) noteDrop(databaseRef.connection.databaseRef(database));
  }
}
