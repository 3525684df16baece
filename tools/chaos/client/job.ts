import { setTimeout as sleep } from 'node:timers/promises';
import { DB, TacitError, type TransactionOptions } from 'tacit-odm';
import type { Dice } from '../dice.js';
import type { Note } from '../journal.js';
import { ON_PURPOSE, OUT_OF_TIME } from '../orders.js';

const MANUAL_TRIES = 150;

export interface Job {
  readonly job: number;
  readonly dice: Dice;
  readonly note: Note;
  /** A time limit that a fault may use up. Without one, every fault must be retried. */
  readonly timeoutMS: number | undefined;
  readonly hasKey: boolean;
}

/** Thrown on purpose, after a transaction has made its writes. */
export class ChangeOfMind extends Error {
  override readonly name = ON_PURPOSE;
}

export function nameOf(error: unknown): string {
  const { code, codeName, name } = error as { code?: unknown; codeName?: string; name: string };
  return typeof code === 'string' ? code : (codeName ?? name);
}

function isTransient(error: unknown): boolean {
  const labelled = error as { hasErrorLabel?: (label: string) => boolean };
  return labelled.hasErrorLabel?.('TransientTransactionError') === true;
}

/** A manual transaction learns of its timeout as the cause of its next call's error. */
function isTimeout(error: unknown): boolean {
  if (!(error instanceof TacitError) || error.code === 'COMMIT_UNKNOWN') return false;
  return error.code === 'TRANSACTION_TIMEOUT' || error.code === 'RETRIES_EXHAUSTED' || isTimeout(error.cause);
}

/** The manual form has no retries, so this repeats as its users would: whenever the error's label allows it. */
async function manually(
  { job, dice, note }: Job,
  work: () => Promise<unknown>,
  options: TransactionOptions,
): Promise<void> {
  for (let tries = 1; ; tries++) {
    try {
      await DB.beginTransaction(options);
      try {
        await work();
        await DB.commit();
        return;
      } catch (error) {
        await DB.rollback();
        throw error;
      }
    } catch (error) {
      if (!isTransient(error) || tries === MANUAL_TRIES) throw error;
    }
    await sleep(dice(10 * tries));
    note({ event: 'begun', job });
  }
}

/** Only a client with the short time limit repeats its own request: for the others, Tacit alone must settle every doubt. */
async function withKey<Result>(
  context: Job,
  work: () => Promise<Result>,
  options: TransactionOptions,
): Promise<Result> {
  const { job, note, timeoutMS } = context;
  for (;;) {
    try {
      return await DB.transaction(work, { ...options, idempotencyKey: `job ${job}`, fingerprint: job });
    } catch (error) {
      const name = nameOf(error);
      if (timeoutMS === undefined || !(isTimeout(error) || name === 'COMMIT_UNKNOWN')) throw error;
      note({ event: 'tally', detail: `repeated by its client after ${name}` });
    }
    note({ event: 'begun', job, detail: 'again' });
  }
}

/** Runs `work` as one transaction, in either form, with callbacks that report themselves. */
export async function inTransaction(
  context: Job,
  work: () => Promise<string | undefined>,
  using: readonly object[] = [],
): Promise<string | undefined> {
  const { job, dice, note, timeoutMS } = context;
  const [isManual, changesMind, givesUpEarly] = [dice(3) === 0, dice(20) === 0, dice(4) === 0];
  const options = { using, timeoutMS, commitRetries: givesUpEarly ? 0 : undefined };
  const whole = async (): Promise<string | undefined> => {
    DB.afterCommit(() => note({ event: 'afterCommit', job }));
    DB.afterRollback(() => note({ event: 'afterRollback', job }));
    const result = await work();
    if (changesMind && !context.hasKey) throw new ChangeOfMind();
    return result;
  };
  if (context.hasKey) return await withKey(context, whole, options);
  return isManual ? void (await manually(context, whole, options)) : await DB.transaction(whole, options);
}

/** Reports what a caller would conclude: any error but `COMMIT_UNKNOWN` means that nothing is stored. */
export async function runJob(context: Job, work: (context: Job) => Promise<string | undefined>): Promise<void> {
  const { job, note } = context;
  try {
    const result = await work(context);
    note({ event: 'committed', job, result });
  } catch (error) {
    const name = nameOf(error);
    const detail = context.timeoutMS !== undefined && isTimeout(error) ? OUT_OF_TIME : name;
    note({ event: name === 'COMMIT_UNKNOWN' ? 'unknown' : 'rolledBack', job, detail });
  }
}
