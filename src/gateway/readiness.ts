import type { Collection } from 'mongodb';
import { TacitError } from '../errors/index.js';
import { warn } from '../transaction/index.js';
import { notInTransaction } from './call-options.js';
import type { CollectionTarget } from './command.js';
import { compareIndexes, createIndexes, type IndexSpec, listIndexes } from './indexes.js';
import { scopeFor } from './send.js';

/** The indexes that some kind of document needs. Keep one object for each kind: it is the key of what is known. */
export interface RequiredIndexes {
  indexes(): readonly IndexSpec[];
}

export interface IndexRequirement {
  readonly target: CollectionTarget;
  readonly requiredIndexes: RequiredIndexes;
}

/** Whether one collection has one layout. Callers that come together share the work; a failure is not remembered. */
class Readiness {
  isReady = false;
  readonly #collection: Collection;
  readonly #requiredIndexes: RequiredIndexes;
  #missing: readonly IndexSpec[] = [];
  #inspection: Promise<void> | undefined;
  #creation: Promise<void> | undefined;

  constructor(collection: Collection, requiredIndexes: RequiredIndexes) {
    this.#collection = collection;
    this.#requiredIndexes = requiredIndexes;
  }

  inspect(): Promise<void> {
    if (this.isReady || this.#creation !== undefined) return Promise.resolve();
    return (this.#inspection ??= this.#inspect().finally(() => (this.#inspection = undefined)));
  }

  create(): Promise<void> {
    if (this.isReady) return Promise.resolve();
    return (this.#creation ??= createIndexes(this.#collection, this.#missing)
      .then(() => void (this.isReady = true))
      .finally(() => (this.#creation = undefined)));
  }

  async #inspect(): Promise<void> {
    const existing = await listIndexes(this.#collection);
    if (existing === 'view') return void (this.isReady = true);
    const { missing, changed } = compareIndexes(this.#requiredIndexes.indexes(), existing ?? []);
    for (const { declared, existing: found } of changed) {
      const message =
        `The index "${found.name}" of "${this.#collection.namespace}" differs from its declaration. Replace it with ` +
        'db.syncIndexes({ drop: true }), on a connection with sync: false, or `tacit indexes sync --drop`.';
      // The program counts on uniqueness that it would not get.
      if (declared.unique === true && found.unique !== true) throw new TacitError('INDEX_CONFLICT', message);
      warn(message, 'INDEX_CONFLICT');
    }
    this.#missing = missing;
    this.isReady = existing !== undefined && missing.length === 0;
  }
}

function readinessOf({ target: { namespace }, requiredIndexes }: IndexRequirement): Readiness {
  let readiness = namespace.readiness.get(requiredIndexes) as Readiness | undefined;
  if (readiness === undefined)
    namespace.readiness.set(requiredIndexes, (readiness = new Readiness(namespace.collection, requiredIndexes)));
  return readiness;
}

export function isReady(requirement: IndexRequirement): boolean {
  return readinessOf(requirement).isReady;
}

/**
 * Creates the missing collections and indexes, outside any transaction. A transaction that has begun on the server
 * could not see them, and its locks could block them: then the callback form runs again, and the manual form is refused.
 */
export async function makeReady(requirements: readonly IndexRequirement[]): Promise<void> {
  for (const { target } of requirements) target.databaseRef.connection.assertAccepting(true);
  await Promise.all(requirements.map((requirement) => readinessOf(requirement).inspect()));
  const lacking = requirements.filter((requirement) => !isReady(requirement));
  const [first] = lacking;
  if (first === undefined) return;
  const prepare = async (): Promise<void> =>
    void (await Promise.all(lacking.map((requirement) => readinessOf(requirement).create())));
  const scope = scopeFor(first.target);
  if (scope?.attempt.traffic.hasQueued !== true) return await prepare();

  const error = notInTransaction(
    `"${first.target.namespace.collection.namespace}" or its indexes must be created, and MongoDB cannot show them to a ` +
      'transaction that has already sent a command',
    "Use it once before beginTransaction(): list the model in connect's models, enter db.within() first, or use " +
      'db.transaction(fn), which does this by itself.',
  );
  if (!scope.tx.isManual) scope.attempt.doom(error, { reason: 'sync', error, prepare });
  throw error;
}
