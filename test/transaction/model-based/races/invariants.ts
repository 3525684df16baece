import type { Report } from './jobs.js';
import { flatten, isFailingScope, type Job, keyOf, type Step, stepsOf } from './program.js';
import type { Run } from './run-program.js';

/** Far above what three actors and three faults can cause, and far below what a loop without a pause reaches. */
const MAX_ATTEMPTS = 60;
const MARKING: Step['do'][] = ['insert', 'push', 'save', 'setOnce', 'hooked', 'book'];

const marks = (steps: Step[]) => steps.filter((step) => MARKING.includes(step.do)).map(({ id }) => id);
/** The steps whose work a commit must store: all but those of a scope that fails. */
const lasting = (job: Job) => (job.do === 'insert' ? [job] : flatten(job.body, isFailingScope));
const neverEnters = (job: Job) => job.do === 'transaction' && job.form.startsWith('begunIn');
const isTimeout = (error: any) =>
  error?.code === 'TRANSACTION_TIMEOUT' || (error?.code === 'RETRIES_EXHAUSTED' && /timeoutMS/.test(error.message));

const isReplay = ({ job, told, result }: Report) =>
  keyOf(job) !== undefined && told === 'committed' && result !== job.id;
const storedOf = (job: Job, run: Run) => run.stored.filter((id) => marks(stepsOf(job)).includes(id)).sort();
const isStoredWhole = (job: Job, run: Run) => String(storedOf(job, run)) === String(marks(lasting(job)).sort());

function* ofKey(report: Report, run: Run) {
  const { job, told, result, callbacks } = report;
  const peers = run.reports.filter((other) => other !== report && keyOf(other.job) === keyOf(job));
  const tookEffect = (each: Report) => storedOf(each.job, run).length > 0 || each.result === each.job.id;
  if (tookEffect(report) && peers.some(tookEffect)) yield 'a key lets one call take effect';
  const mayBeCutShort =
    job.do === 'transaction' && (job.timeoutMS !== undefined || stepsOf(job).some((step) => step.do === 'signal'));
  if (told === 'unknown' && !mayBeCutShort) yield 'a key settles an unknown commit';
  if (!isReplay(report)) return;
  const first = peers.find((other) => other.job.id === result);
  const isSound = first !== undefined && first.told !== 'rolledBack' && isStoredWhole(first.job, run);
  if (!isSound || callbacks.length > 0) yield 'a repeat gets the result of a call that is stored, and runs nothing';
}

function* ofJob(report: Report, run: Run) {
  const { job, told, error, attempts, callbacks, warnings } = report;
  if (keyOf(job) !== undefined) yield* ofKey(report, run);
  if (isReplay(report)) return;
  const [stored, isWhole] = [storedOf(job, run), isStoredWhole(job, run)];
  if (new Set(stored).size < stored.length) yield 'nothing is stored twice';
  if (told === 'committed' && !isWhole) yield 'what is acknowledged is stored whole';
  if (job.do === 'insert') return;

  if (neverEnters(job)) {
    const isTold = warnings.length > 0 || /^(NO_TRANSACTION|BEGIN_|TRANSACTION_NOT)/.test(error?.code);
    if (told === 'rolledBack' && stored.length > 0 && !isTold) yield 'writes that miss their transaction are reported';
    return;
  }
  if (told === 'rolledBack' && stored.length > 0) yield 'nothing is stored of what is reported as rolled back';
  if (told === 'unknown' && stored.length > 0 && !isWhole) yield 'an unknown commit is stored whole or not at all';

  // A time limit may end a transaction between two attempts, whose callbacks are then dropped.
  const allowed = { committed: ['afterCommit'], rolledBack: ['afterRollback', ''], unknown: [''] }[told];
  if (!allowed.includes(String(callbacks))) yield 'only the callback of the known outcome runs, and once';
  const savepoints = (steps: Step[]) =>
    steps.filter((step) => step.do === 'scope' && step.propagation === 'nested').map(({ id }) => id);
  const notified = run.committedScopes.filter((id) => savepoints(stepsOf(job)).includes(id));
  const due = told === 'committed' ? savepoints(lasting(job)) : [];
  if (String(notified.sort()) !== String(due.sort()))
    yield 'only a nested scope that is stored runs its afterCommit, and once';
  if (attempts > MAX_ATTEMPTS) yield 'attempts are bounded';
  if (job.timeoutMS === undefined && isTimeout(error)) yield 'no transaction is stuck';
  if (error instanceof TypeError || error instanceof RangeError) yield 'no error is an accident';
  if (job.timeoutMS === undefined && warnings.length > 0) yield 'correct use causes no warning';
}

/** What a run has exercised, with one entry for each job that has. */
export function outcomesOf({ reports }: Run) {
  return reports.flatMap((report) => {
    const { job, told, attempts, error } = report;
    if (job.do === 'insert') return [];
    if (isReplay(report)) return ['answered from its key'];
    if (told !== 'committed') return [isTimeout(error) ? 'out of time' : told];
    const undoes = stepsOf(job).some(
      (step) => step.do === 'scope' && step.propagation === 'nested' && isFailingScope(step),
    );
    return [
      'committed',
      ...(attempts > 1 ? ['committed on a retry'] : []),
      ...(undoes ? ['committed past an undone scope'] : []),
    ];
  });
}

/** The promises that a run has broken. They hold whichever way each race goes. */
export function violations(run: Run) {
  const broken = run.reports.flatMap((report) =>
    [...ofJob(report, run)].map((claim) => ({ claim, job: report.job.id })),
  );
  const savers = run.reports.filter(
    (report) => !isReplay(report) && stepsOf(report.job).some((step) => step.do === 'saveDraft'),
  );
  const least = savers.some(({ told }) => told === 'committed') ? 1 : 0;
  const most = savers.some(({ told }) => told !== 'rolledBack') ? 1 : 0;
  const claims = {
    'a shared new instance is inserted once': run.drafts >= least && run.drafts <= most,
    "no write overwrites a rival's": run.rivalSteps.every((step) => run.stored.includes(step)),
    'no total rests on a stale read': run.accounts.every(({ steps, total }) => total === steps.length),
    'a named lock keeps bookings apart': new Set(run.positions).size === run.positions.length,
    'a change stream shows only what is stored': run.streamed.every((step) => run.stored.includes(step)),
  };
  return [
    ...broken,
    ...Object.entries(claims).flatMap(([claim, holds]) => (holds ? [] : [{ claim }])),
    ...run.leftovers.map((what) => ({ claim: `${what} does not outlive the program` })),
  ];
}
