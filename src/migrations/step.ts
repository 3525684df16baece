import { findCause, messageOf, TacitError } from '../errors/index.js';
import { awaitLeftOpen, type Connection } from '../gateway/index.js';
import { createUsingEntry } from '../repository/index.js';
import {
  context,
  transact,
  type Transaction,
  type TransactionDefaults,
  type TransactionScope,
} from '../transaction/index.js';
import type { Lock } from './lock.js';
import type { Migration } from './migration.js';
import type { Records } from './records.js';

/** One migration, in one direction. */
export interface Step<Db> {
  readonly migration: Migration<Db>;
  readonly direction: 'up' | 'down';
  readonly sequence: number;
}

/** What the steps of one run share. */
export interface Stage<Db> {
  readonly db: Db;
  readonly connection: Connection;
  readonly lock: Lock;
  readonly records: Records;
  readonly signal: AbortSignal;
  /** The names of the steps that have finished. */
  readonly done: readonly string[];
}

/** What the server says of a command, a size or a duration that no transaction can have. */
const UNFIT: readonly unknown[] = [
  'OperationNotSupportedInTransaction',
  'TransactionExceededLifetimeLimitSeconds',
  'TransactionTooLarge',
  'TransactionTooLargeForCache',
  'NOT_ALLOWED_IN_TRANSACTION',
  'RETRIES_EXHAUSTED',
  'TRANSACTION_TIMEOUT',
  'TRANSACTION_TOO_LARGE',
];

export async function runStep<Db>(step: Step<Db>, stage: Stage<Db>): Promise<void> {
  const { migration, direction, sequence } = step;
  const { name, transaction } = migration;
  const { db, connection, lock, records, signal } = stage;
  const facts = { sequence, token: lock.token };
  const work = (): unknown => migration[direction]?.(db, { signal });
  const conclude = (): Promise<void> =>
    direction === 'up' ? records.write(name, { state: 'applied', ...facts }) : records.remove(name);

  let last: Transaction | undefined;
  const fenced = (
    body: () => Promise<void>,
    options: TransactionDefaults & { signal?: AbortSignal },
  ): Promise<void> => {
    const attempt = async (handle: Transaction | undefined): Promise<void> => {
      last = handle;
      await lock.fence();
      await body();
    };
    return transact(connection, attempt, { writeConcern: { w: 'majority' }, ...options }, createUsingEntry);
  };

  let isPartial = false;
  try {
    if (transaction === false) {
      const state = direction === 'up' ? 'applying' : 'reverting';
      await fenced(() => records.write(name, { state, ...facts }), { signal });
      isPartial = true;
      const begun = new Set<TransactionScope>();
      await context.run({ ...context.current, begun }, async () => await work());
      await awaitLeftOpen(begun, 'the migration');
      // A migration that was told to stop may have returned early.
      await fenced(conclude, { signal });
    } else {
      // The record goes first, so that it is there even if the migration commits by itself.
      const options = { ...(typeof transaction === 'object' ? transaction : {}), signal };
      await fenced(() => conclude().then(async () => void (await work())), options);
      if (last?.state === 'aborted') throw new Error('It rolled its own transaction back.');
    }
  } catch (cause) {
    const isLost = lock.signal.aborted && cause === lock.signal.reason;
    const lines = [
      `Migration "${name}" failed going ${direction}: ${messageOf(cause)}`,
      isLost ? lostState(isPartial) : stateLeft(step, cause, isPartial, last),
      stage.done.length === 0 ? '' : `Before it, this run ${PAST[direction]} ${stage.done.join(', ')}; that stands.`,
    ];
    throw new TacitError(isLost ? 'MIGRATION_LOCKED' : 'MIGRATION_FAILED', lines.join('\n').trim(), { cause });
  }
}

const PAST = { up: 'applied', down: 'reverted' };

/** The run that took over may have dealt with the migration since. */
function lostState(isPartial: boolean): string {
  return `This run did not record it, and ${isPartial ? 'what it wrote stays' : 'stored none of its writes'}.`;
}

function stateLeft<Db>(
  { direction }: Step<Db>,
  cause: unknown,
  isPartial: boolean,
  last: Transaction | undefined,
): string {
  if (isPartial) {
    return (
      'It runs in no transaction, so what it wrote stays, and its status is "interrupted". ' +
      `The next ${direction} runs it again from its start.`
    );
  }
  if (cause instanceof TacitError && cause.code === 'COMMIT_UNKNOWN' && last?.state !== 'aborted') {
    return 'Its writes and its record are stored together or not at all, and the status says which.';
  }
  if (last?.state === 'committed') {
    return `It had committed by itself, so it counts as ${PAST[direction]}, with what it wrote up to that commit.`;
  }
  const isUnfit = findCause(cause, (error) => {
    const { code, codeName } = error as { code?: unknown; codeName?: unknown };
    return UNFIT.includes(code) || UNFIT.includes(codeName);
  });
  return (
    `It was rolled back whole, and is ${direction === 'up' ? 'not' : 'still'} applied.` +
    (isUnfit === undefined ? '' : ' For index builds, drops and large batches, export `const transaction = false`.')
  );
}
