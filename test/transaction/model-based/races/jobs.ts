import { AsyncLocalStorage } from 'node:async_hooks';
import { setImmediate } from 'node:timers/promises';
import { type Transaction, Transactional, type TransactionOptions } from 'tacit-odm';
import { type Job, keyOf, stepsOf, type TransactionJob } from './program.js';
import { runSteps, type Stage } from './steps.js';

/** The time limit of a transaction that sets none. Only one that is stuck can reach it. */
export const PATIENCE_MS = 25_000;

/** What a job's caller saw. */
export interface Report {
  job: Job;
  told: 'committed' | 'rolledBack' | 'unknown';
  error?: any;
  /** The job whose callback gave the result. */
  result?: unknown;
  attempts: number;
  callbacks: string[];
  warnings: string[];
}

const reporting = new AsyncLocalStorage<Report>();

/** A listener for the process's warnings, which reach it in the context of the job that caused them. */
export const noteWarning = (warning: Error) => void reporting.getStore()?.warnings.push(warning.message);

type Body = (transaction?: Transaction) => Promise<number>;

async function manually({ db }: Stage, job: TransactionJob, options: TransactionOptions, body: Body) {
  const wrapper = async () => await db.beginTransaction(options);
  let transaction: Transaction;
  if (job.form === 'manual') transaction = await db.beginTransaction(options);
  else if (job.form === 'begunInAll') [transaction] = await Promise.all([db.beginTransaction(options), setImmediate()]);
  else if (job.form === 'begunInRace') transaction = await Promise.race([db.beginTransaction(options)]);
  else transaction = await wrapper();
  try {
    await (job.form === 'handle' ? transaction.run(() => body(transaction)) : body(transaction));
    try {
      await transaction.commit();
    } catch (error: any) {
      if (error.code !== 'COMMIT_UNKNOWN' || !job.commitsAgain) throw error;
      await transaction.commit();
    }
  } catch (error) {
    await transaction.rollback();
    throw error;
  }
}

function transact(stage: Stage, job: TransactionJob, report: Report) {
  const { db, kept, draft, controller } = stage;
  const using = stepsOf(job).flatMap((step): object[] => {
    if (step.do === 'saveDraft') return [draft];
    return 'source' in step && step.source === 'using' ? [kept.get(step.id)!] : [];
  });
  const { commitRetries, retries, timeoutMS = PATIENCE_MS } = job;
  const options = { commitRetries, timeoutMS, signal: controller.signal, using: [...new Set(using)] };
  const body: Body = async (transaction = db.currentTransaction) => {
    report.attempts++;
    db.afterCommit(() => report.callbacks.push('afterCommit'));
    db.afterRollback(() => report.callbacks.push('afterRollback'));
    await runSteps(stage, transaction, job.body);
    return job.id;
  };
  const key = keyOf(job);
  if (job.form === 'callback')
    return db.transaction(body, { ...options, retries, ...(key && { idempotencyKey: key }) });
  if (job.form !== 'decorator') return manually(stage, job, options, body);
  class Service {
    @Transactional({ ...options, retries, ...(key && { idempotencyKey: () => key }) }) run() {
      return body();
    }
  }
  return new Service().run();
}

/** Concludes what a caller would: any error of a transaction but `COMMIT_UNKNOWN` means that nothing is stored. */
export function runJob(stage: Stage, job: Job) {
  const report: Report = { job, told: 'committed', attempts: 0, callbacks: [], warnings: [] };
  return reporting.run(report, async () => {
    try {
      report.result = await (job.do === 'insert' ? runSteps(stage, undefined, [job]) : transact(stage, job, report));
    } catch (error: any) {
      report.error = error;
      report.told = job.do === 'insert' || error.code === 'COMMIT_UNKNOWN' ? 'unknown' : 'rolledBack';
    }
    return report;
  });
}
