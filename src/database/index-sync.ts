import type { Document } from 'mongodb';
import { checkOptionNames, TacitError } from '../errors/index.js';
import {
  awaitBuilds,
  compareIndexes,
  confirmBuilt,
  createIndexes,
  dropCount,
  type IndexComparison,
  scopeFor,
  type IndexSpec,
  type ListedIndex,
  listIndexes,
  makeReady,
  noteDrop,
  notInTransaction,
  type DatabaseRef,
} from '../gateway/index.js';
import { modelsOf, ModelTarget } from '../repository/index.js';
import type { EntitySchema } from '../schema/index.js';
import { dropIndex, replaceIndex } from './index-replacement.js';
import { shardKeyIndex } from './shard-key.js';

/** One way in which a collection's indexes differ from its models'. */
export interface IndexDifference {
  collection: string;
  name: string;
  key: Document;
  /** `missing` is declared but absent or not yet built, `extra` is the reverse, and `changed` exists with other options. */
  kind: 'missing' | 'changed' | 'extra';
}

export interface SyncIndexesOptions {
  /** Drops extra indexes, and replaces changed ones. Default: false. */
  drop?: boolean;
}

export interface SyncIndexesResult {
  /** The differences that have been removed. */
  applied: IndexDifference[];
  /** The differences that only `drop: true` removes. */
  remaining: IndexDifference[];
}

const SERVER_DATABASES = ['admin', 'config', 'local'];
/** The count of drops at which each database was synced, and with which models: a later `connect` may add some. */
const synced = new WeakMap<DatabaseRef, { readonly drops: number; readonly schemas: readonly EntitySchema[] }>();

export function isSynced(databaseRef: DatabaseRef): boolean {
  const last = synced.get(databaseRef);
  return (
    !databaseRef.connection.syncs ||
    (last?.drops === dropCount(databaseRef) && last.schemas === modelsOf(databaseRef.connection)) ||
    SERVER_DATABASES.includes(databaseRef.db.databaseName)
  );
}

/** Creates the collections and indexes that `schemas` lack in `place`. */
export async function syncModels(databaseRef: DatabaseRef, schemas = modelsOf(databaseRef.connection)): Promise<void> {
  if (isSynced(databaseRef)) return;
  const drops = dropCount(databaseRef);
  await makeReady(schemas.map((schema) => new ModelTarget(schema, databaseRef)));
  synced.set(databaseRef, { drops, schemas });
}

interface Survey {
  readonly target: ModelTarget;
  readonly exists: boolean;
  readonly comparison: IndexComparison;
}

/** Models that share a collection are surveyed together, so that one's index is not the other's extra. */
async function survey(databaseRef: DatabaseRef, schemas: readonly EntitySchema[]): Promise<Survey[]> {
  const byCollection = new Map<string, { target: ModelTarget; declared: Map<string, IndexSpec> }>();
  for (const { root } of schemas) {
    const target = new ModelTarget(root, databaseRef);
    const entry = byCollection.get(root.collection) ?? { target, declared: new Map<string, IndexSpec>() };
    for (const index of target.requiredIndexes.indexes()) entry.declared.set(index.name, index);
    byCollection.set(root.collection, entry);
  }
  const surveys = [...byCollection.values()].map(async ({ target, declared }): Promise<Survey[]> => {
    const existing = await listIndexes(target.namespace.collection);
    if (existing === 'view') return [];
    const comparison = compareIndexes([...declared.values()], existing ?? []);
    const needed = await shardKeyIndex(target, comparison.extra, comparison.matched);
    const extra = comparison.extra.filter((index) => index !== needed);
    return [{ target, exists: existing !== undefined, comparison: { ...comparison, extra } }];
  });
  return (await Promise.all(surveys)).flat();
}

function isBuilding({ build }: ListedIndex): boolean {
  return build === 'running';
}

function differencesOf({ target, comparison: { missing, matched, changed, extra } }: Survey): IndexDifference[] {
  const { collection } = target.schema;
  const as =
    (kind: IndexDifference['kind']) =>
    ({ name, key }: IndexSpec): IndexDifference => ({ collection, name, key, kind });
  return [
    ...[...missing, ...matched.filter(isBuilding)].map(as('missing')),
    ...changed.map(({ declared }) => declared).map(as('changed')),
    ...extra.map(as('extra')),
  ];
}

export async function diffIndexes(databaseRef: DatabaseRef): Promise<IndexDifference[]> {
  databaseRef.connection.assertAccepting(true);
  return (await survey(databaseRef, modelsOf(databaseRef.connection))).flatMap(differencesOf);
}

export async function syncIndexes(databaseRef: DatabaseRef, options: SyncIndexesOptions): Promise<SyncIndexesResult> {
  checkOptionNames('syncIndexes', options, new Set(['drop']));
  const { drop = false } = options;
  if (typeof drop !== 'boolean') {
    throw new TacitError('INVALID_ARGUMENT', 'The option drop of syncIndexes is not valid. Pass true or false.');
  }
  databaseRef.connection.assertAccepting(true);
  if (scopeFor({ databaseRef, namespace: undefined, concerns: undefined }) !== undefined) {
    throw notInTransaction(
      "MongoDB cannot build or drop a collection's indexes in a transaction",
      'Call syncIndexes() before it.',
    );
  }
  const result: SyncIndexesResult = { applied: [], remaining: [] };
  for (const found of await settledSurvey(databaseRef)) {
    const { target } = found;
    const { missing, matched, changed, extra } = found.comparison;
    await confirmBuilt(target, matched);
    if (missing.length > 0 || !found.exists) await createIndexes(target, missing);
    if (drop) {
      for (const { declared, existing } of changed) await replaceIndex(target, existing, declared);
      // Last, so that no query is left without an index meanwhile.
      // A class that `models` does not list may have declared one of these, and must not go on counting on it.
      for (const { name } of extra) await dropIndex(target, name).finally(() => noteDrop(databaseRef));
    }
    for (const difference of differencesOf(found)) {
      (drop || difference.kind === 'missing' ? result.applied : result.remaining).push(difference);
    }
  }
  return result;
}

/** Waits for other processes' builds of declared indexes, which may yet fail. */
async function settledSurvey(databaseRef: DatabaseRef): Promise<Survey[]> {
  for (;;) {
    const surveys = await survey(databaseRef, modelsOf(databaseRef.connection));
    const busy = surveys.find(({ comparison }) => comparison.matched.some(isBuilding));
    if (busy === undefined) return surveys;
    await awaitBuilds(busy.target, busy.comparison.matched.filter(isBuilding));
  }
}
