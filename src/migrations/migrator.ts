import { checkOptionNames, TacitError } from '../errors/index.js';
import {
  type ConnectionSource,
  explainWait,
  notInTransaction,
  type DatabaseRef,
  databaseRefOf,
} from '../gateway/index.js';
import { context, nearestOpen, outside } from '../transaction/index.js';
import { liveToken, Lock } from './lock.js';
import type {
  MigrateDownOptions,
  MigrateUpOptions,
  MigrationEvent,
  MigrationStatus,
  MigratorOptions,
} from './migration.js';
import { due, planDown, planUp, statusOf } from './plan.js';
import { type MigrationRecord, Records } from './records.js';
import { listSources, type Source } from './sources.js';
import { runStep, type Step } from './step.js';

const OPTION_NAMES = new Set(['from', 'lockTimeoutMS', 'leaseMS', 'onProgress']);
const UP_NAMES = new Set(['to', 'signal']);
const DOWN_NAMES = new Set([...UP_NAMES, 'steps']);
const LEASE_MS = { min: 100, usual: 10_000, max: 86_400_000 };
const LOCK_TIMEOUT_MS = 600_000;

type Plan<Db> = (records: ReadonlyMap<string, MigrationRecord>) => Promise<Step<Db>[]>;

function demand(isValid: boolean, name: string, wanted: string): void {
  if (!isValid) throw new TacitError('INVALID_ARGUMENT', `The migration option ${name} must be ${wanted}.`);
}

/**
 * Applies and reverts migrations, each once, however many processes try. Get one from `db.migrations(options)`.
 *
 * @example
 * ```ts
 * const applied = await DB.migrations({ from: 'migrations' }).up();
 * ```
 */
export class Migrator<Db> {
  readonly #connectionSource: ConnectionSource;
  readonly #db: Db;
  readonly #options: Required<MigratorOptions<Db>>;
  readonly #hasListener: boolean;

  /** @internal */
  constructor(connectionSource: ConnectionSource, db: Db, options: MigratorOptions<Db> = {}) {
    checkOptionNames('migrations', options, OPTION_NAMES);
    const {
      from = 'migrations',
      lockTimeoutMS = LOCK_TIMEOUT_MS,
      leaseMS = LEASE_MS.usual,
      onProgress = () => {},
    } = options;
    const isFolder = typeof from === 'string' ? from !== '' : (from as Partial<URL> | null)?.protocol === 'file:';
    demand(isFolder || Array.isArray(from), 'from', "a folder's path or file URL, or an array of migrations");
    demand(typeof lockTimeoutMS === 'number' && lockTimeoutMS >= 0, 'lockTimeoutMS', 'milliseconds from 0 up');
    const { min, max } = LEASE_MS;
    demand(Number.isInteger(leaseMS) && leaseMS >= min && leaseMS <= max, 'leaseMS', `from ${min} to ${max}`);
    demand(typeof onProgress === 'function', 'onProgress', 'a function');
    this.#connectionSource = connectionSource;
    this.#db = db;
    this.#hasListener = options.onProgress !== undefined;
    this.#options = { from, lockTimeoutMS, leaseMS, onProgress };
  }

  /** Every migration in order, then those that are missing. It takes no lock, writes nothing and loads no file. */
  async status(): Promise<MigrationStatus[]> {
    const databaseRef = databaseRefOf(this.#connectionSource);
    const sources = await this.#sources();
    return await outside(async () =>
      statusOf(sources, await new Records(databaseRef).read(), await liveToken(databaseRef)),
    );
  }

  /** Applies the pending and interrupted migrations in order, and gives their names. It stops at the first failure. */
  async up(options: MigrateUpOptions = {}): Promise<string[]> {
    const databaseRef = this.#placeForRun('up', options, UP_NAMES);
    const sources = await this.#sources();
    // Most starts of an application find nothing to do, and need not queue for the lock.
    if (due(sources, await new Records(databaseRef).read(), options.to).length === 0) return [];
    return await this.#run(databaseRef, options.signal, (records) =>
      planUp(due(sources, records, options.to), records),
    );
  }

  /** Reverts the migration that was applied last, or several, and gives their names. */
  async down(options: MigrateDownOptions = {}): Promise<string[]> {
    const databaseRef = this.#placeForRun('down', options, DOWN_NAMES);
    const { steps, to } = options;
    if (steps !== undefined) {
      demand(steps === Infinity || (Number.isInteger(steps) && steps > 0), 'steps', 'a whole number from 1 up');
      demand(to === undefined, 'steps', 'left out when there is a "to"');
    }
    const sources = await this.#sources();
    return await this.#run(databaseRef, options.signal, (records) => planDown(sources, records, options));
  }

  #sources(): Promise<Source<Db>[]> {
    return listSources(this.#options.from);
  }

  #placeForRun(method: string, options: MigrateUpOptions, names: ReadonlySet<string>): DatabaseRef {
    checkOptionNames(method, options, names);
    const { signal } = options;
    demand(signal === undefined || typeof signal?.addEventListener === 'function', 'signal', 'an AbortSignal');
    if (nearestOpen(context.current) !== undefined) {
      throw notInTransaction(
        'Each migration commits by itself, so none can run in a transaction',
        `Call ${method}() before it.`,
      );
    }
    return databaseRefOf(this.#connectionSource);
  }

  async #run(databaseRef: DatabaseRef, cancel: AbortSignal | undefined, plan: Plan<Db>): Promise<string[]> {
    const { connection } = databaseRef;
    const { leaseMS, lockTimeoutMS, onProgress } = this.#options;
    const announce = (event: MigrationEvent): void =>
      void (async () => await Promise.resolve(onProgress(event)))().catch((error: unknown) => connection.report(error));
    let holder = 'another run';
    const onWait = (name: string): void => announce({ type: 'waiting', holder: (holder = name) });
    connection.assertAccepting(false);
    const acquiring = Lock.acquire(databaseRef, { leaseMS, timeoutMS: lockTimeoutMS, signal: cancel, onWait });
    const what = (): string => `the migration lock of "${databaseRef.db.databaseName}", which ${holder} holds.`;
    const lock = await (this.#hasListener ? acquiring : explainWait(acquiring, what));
    try {
      const records = new Records(databaseRef);
      const before = await records.read();
      if (before.size === 0) await records.createCollection();
      const signal = cancel === undefined ? lock.signal : AbortSignal.any([lock.signal, cancel]);
      const done: string[] = [];
      for (const step of await plan(before)) {
        const facts = { name: step.migration.name, direction: step.direction };
        const wasInterrupted = (before.get(facts.name)?.state ?? 'applied') !== 'applied';
        announce({ type: wasInterrupted ? 'restarted' : 'started', ...facts });
        await this.#inside(databaseRef, () => runStep(step, { db: this.#db, connection, lock, records, signal, done }));
        done.push(facts.name);
        announce({ type: 'finished', ...facts });
      }
      return done;
    } finally {
      await lock.release();
    }
  }

  /** Points `DB` and the models at the database being migrated. `within` would also build the models' indexes. */
  #inside(databaseRef: DatabaseRef, work: () => Promise<void>): Promise<void> {
    const ambient = context.current;
    const { connection } = databaseRef;
    const overrides = {
      connection,
      database: databaseRef === connection.home ? undefined : databaseRef.db.databaseName,
      concerns: ambient.overrides?.concerns,
      through: [...(ambient.overrides?.through ?? []), connection],
    };
    return context.run({ ...ambient, overrides }, work);
  }
}
