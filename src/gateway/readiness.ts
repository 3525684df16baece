import { TacitError } from '../errors/index.js';
import { warn } from '../transaction/index.js';
import { notInTransaction } from './call-options.js';
import { warnOfOtherKind } from './collection-kind.js';
import type { CollectionTarget } from './command.js';
import { closedConnection } from './connection.js';
import { dropCount } from './drops.js';
import { awaitBuilds, confirmBuilt, createIndexes, listIndexes } from './index-commands.js';
import { compareIndexes, type IndexComparison, type IndexSpec, type ListedIndex } from './indexes.js';
import { scopeFor } from './send.js';

/** The indexes that some kind of document needs. Keep one object for each kind: it is the key of what is known. */
export interface RequiredIndexes {
  indexes(): readonly IndexSpec[];
  /** Whether commands name the indexes, and so fail until all are built. Otherwise only unique ones are waited for. */
  readonly areHinted?: boolean;
  /** Whether an index with the same keys serves, whatever its options. */
  readonly takesAnyOptions?: boolean;
}

export interface IndexRequirement {
  readonly target: CollectionTarget;
  readonly requiredIndexes: RequiredIndexes;
}

/** Whether one collection has one layout. Callers that come together share the work; a failure is not remembered. */
class Readiness {
  readonly #target: CollectionTarget;
  readonly #requiredIndexes: RequiredIndexes;
  #missing: readonly IndexSpec[] = [];
  /** The indexes that another process is building. */
  #running: readonly ListedIndex[] = [];
  /** The database's count of drops at the last inspection, and at the last one that led to readiness. */
  #inspectedAt = -1;
  #readyAt = -1;
  #inspection: Promise<void> | undefined;
  #creation: Promise<void> | undefined;

  constructor({ target, requiredIndexes }: IndexRequirement) {
    this.#target = target;
    this.#requiredIndexes = requiredIndexes;
  }

  get isReady(): boolean {
    return this.#readyAt === dropCount(this.#target.databaseRef);
  }

  inspect(): Promise<void> {
    if (this.isReady || this.#creation !== undefined) return Promise.resolve();
    return (this.#inspection ??= this.#inspect()
      .catch(this.#explain)
      .finally(() => (this.#inspection = undefined)));
  }

  create(): Promise<void> {
    if (this.isReady) return Promise.resolve();
    return (this.#creation ??= this.#create()
      .catch(this.#explain)
      .finally(() => (this.#creation = undefined)));
  }

  /** `close()` does not wait for these commands, and the driver has many errors for a client that was closed under one. */
  readonly #explain = (error: unknown): never => {
    throw this.#target.databaseRef.connection.status === 'closed' ? closedConnection() : error;
  };

  async #inspect(): Promise<void> {
    const drops = dropCount(this.#target.databaseRef);
    const existing = await listIndexes(this.#target.namespace.collection);
    if (existing === 'view') return void (this.#readyAt = drops);
    if (existing !== undefined && this.#target.creation !== undefined) await warnOfOtherKind(this.#target);
    const { missing, matched, changed } = compareIndexes(this.#requiredIndexes.indexes(), existing ?? []);
    const { areHinted = false, takesAnyOptions = false } = this.#requiredIndexes;
    if (!takesAnyOptions) for (const change of changed) this.#objectTo(change);
    const present = [...matched, ...changed.map((change) => change.existing)];
    const needed = present.filter(({ unique }) => areHinted || unique === true);
    await confirmBuilt(this.#target, needed);
    this.#missing = missing;
    this.#running = needed.filter(({ build }) => build === 'running');
    this.#inspectedAt = drops;
    if (existing !== undefined && missing.length === 0 && this.#running.length === 0) this.#readyAt = drops;
  }

  #objectTo({ declared, existing }: IndexComparison['changed'][number]): void {
    const message =
      `The index "${existing.name}" of "${this.#target.namespace.collection.namespace}" differs from its declaration. Replace it with ` +
      'db.syncIndexes({ drop: true }), on a connection with sync: false, or `tacit indexes sync --drop`.';
    // The program counts on uniqueness that it would not get.
    if (declared.unique === true && existing.unique !== true) throw new TacitError('INDEX_CONFLICT', message);
    const risk =
      declared.unique === true ? ' Until then, duplicates that only the declaration forbids can be stored.' : '';
    warn(message + risk, 'INDEX_CONFLICT');
  }

  async #create(): Promise<void> {
    // A build that fails leaves its index missing.
    while (this.#running.length > 0) {
      await awaitBuilds(this.#target, this.#running);
      await this.#inspect();
    }
    if (this.isReady) return;
    const drops = this.#inspectedAt;
    await createIndexes(this.#target, this.#missing);
    this.#readyAt = drops;
  }
}

function readinessOf(requirement: IndexRequirement): Readiness {
  const known = requirement.target.namespace.readiness;
  let readiness = known.get(requirement.requiredIndexes) as Readiness | undefined;
  if (readiness === undefined) known.set(requirement.requiredIndexes, (readiness = new Readiness(requirement)));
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
