import { EMPTY_CONTEXT } from '../context/index.js';
import type { DatabaseRef } from '../gateway/index.js';
import { type AmbientContext, nearestOpen } from '../transaction/index.js';
import type { Assignment } from './lane.js';
import type { Settings } from './options.js';
import { Queue } from './queue.js';
import { isPrepared, prepare, workerOutboxIn } from './storage.js';

/** So that the start of a worker for many databases leaves most of the pool to the application. */
const PREPARED_AT_ONCE = 4;

/** Makes sure of the indexes of each database that a worker is to serve, or with `mayCreate` false only looks. */
export async function assign(
  home: DatabaseRef,
  topic: string,
  settings: Settings,
  caller: AmbientContext,
  mayCreate: boolean,
): Promise<Assignment[]> {
  const { connection } = home;
  const assignTo = async (database: string | undefined): Promise<Assignment> => {
    const target = workerOutboxIn(database === undefined ? home : connection.databaseRef(database));
    if (mayCreate) await prepare(target);
    return {
      queue: new Queue(target, topic, settings),
      ambient: {
        ...EMPTY_CONTEXT,
        overrides: database === undefined ? caller.overrides : inDatabase(caller, target.databaseRef),
      },
      isPrepared: mayCreate || (await isPrepared(target)),
    };
  };
  const names = settings.databases ?? [undefined];
  const assignments: Assignment[] = [];
  for (let start = 0; start < names.length; start += PREPARED_AT_ONCE) {
    assignments.push(...(await Promise.all(names.slice(start, start + PREPARED_AT_ONCE).map(assignTo))));
  }
  return assignments;
}

/** What `db.within({ database })` around `consume` would have made ambient. */
function inDatabase({ overrides }: AmbientContext, { connection, db }: DatabaseRef): AmbientContext['overrides'] {
  return {
    connection: overrides?.connection && connection,
    database: db.databaseName,
    concerns: overrides?.concerns,
    through: [...(overrides?.through ?? []), connection],
  };
}

/** Creating indexes under the caller's own transaction would wait for its locks, or hide the collection from it. */
export function endOfOpenTransactions(ambient: AmbientContext, { connection }: DatabaseRef): Promise<void> | undefined {
  const ends: Promise<void>[] = [];
  for (let scope = nearestOpen(ambient); scope !== undefined; scope = scope.suspended) {
    if (scope.tx.connection.client === connection.client && scope.attempt.traffic.hasQueued)
      ends.push(scope.tx.finished);
  }
  return ends.length === 0 ? undefined : Promise.all(ends).then(() => undefined);
}
