import type { Entry } from './journal.js';
import { DROPS, ON_PURPOSE, OPENING_BALANCE, OUT_OF_TIME, REPEAT, SILENCES } from './orders.js';

/** What a run must show, and the cases in which it did not. */
export interface Check {
  readonly claim: string;
  readonly violations: readonly (string | number)[];
}

/** What the clients reported, and the faults that they were put through. */
export interface History {
  readonly entries: readonly Entry[];
  readonly jobs: number;
  readonly failovers: { readonly asked: number; readonly seen: number };
}

export interface Books {
  readonly accounts: readonly { readonly number: number; readonly balance: number }[];
  readonly ledger: readonly { _id: unknown; job: number; from: number; to: number; amount: number }[];
  readonly opened: number;
}

export interface Mail {
  /** The job of each row that was stored with its messages. */
  readonly orders: readonly number[];
  /** The job of each row that the transactional handler stored. */
  readonly effects: readonly number[];
  readonly counter: number;
}

const RAN_CALLBACK = 'every acknowledged transaction ran its commit callback';

const sum = (values: readonly number[]): number => values.reduce((total, value) => total + value, 0);
const unless = (holds: boolean, violation: string): string[] => (holds ? [] : [violation]);

function counting(jobs: readonly number[]): (job: number) => number {
  const counts = new Map<number, number>();
  for (const job of jobs) counts.set(job, (counts.get(job) ?? 0) + 1);
  return (job) => counts.get(job) ?? 0;
}

function jobsWith(entries: readonly Entry[], event: Entry['event']): number[] {
  return entries.flatMap((entry) => (entry.event === event && entry.job !== undefined ? [entry.job] : []));
}

/** `rows` has the job of each row that a transaction stored. No index keeps one from being there twice. */
function checkOutcomes({ entries, jobs, failovers }: History, rows: readonly number[]): Check[] {
  const all = Array.from({ length: jobs }, (_, job) => job);
  const reported = (event: Entry['event']): ((job: number) => number) => counting(jobsWith(entries, event));
  const stored = counting(rows);
  const [begun, committed, rolledBack] = [reported('begun'), reported('committed'), reported('rolledBack')];
  const [unknown, afterCommit, afterRollback] = [
    reported('unknown'),
    reported('afterCommit'),
    reported('afterRollback'),
  ];
  const never = (claim: string, isWrong: (job: number) => boolean): Check => ({
    claim,
    violations: all.filter(isWrong),
  });
  const missing = (faults: readonly string[]): string[] =>
    faults.filter((fault) => !entries.some(({ detail }) => detail === fault)).map((fault) => `no ${fault}`);
  const commits = sum(all.map(committed));
  return [
    never('every acknowledged transaction is stored exactly once', (job) => committed(job) > 0 && stored(job) !== 1),
    never('none reported as rolled back is stored', (job) => rolledBack(job) > 0 && stored(job) > 0),
    never('none is stored twice, whatever its caller was told', (job) => stored(job) > 1),
    never('no commit callback ran twice', (job) => afterCommit(job) > 1),
    never(RAN_CALLBACK, (job) => committed(job) > 0 && !afterCommit(job)),
    never(
      'commit callbacks ran only after a known commit',
      (job) => afterCommit(job) > 0 && (stored(job) === 0 || unknown(job) > 0),
    ),
    // A job in the manual form begins a new transaction for each of its own retries.
    never(
      'rollback callbacks ran only after a known rollback, and once',
      (job) => afterRollback(job) > begun(job) - (stored(job) > 0 || unknown(job) > 0 ? 1 : 0),
    ),
    {
      claim: 'every fault before a commit was retried while there was time',
      violations: entries
        .filter(({ event, detail }) => event === 'rolledBack' && detail !== ON_PURPOSE && detail !== OUT_OF_TIME)
        .map(({ job, detail }) => `job ${job} (${detail})`),
    },
    never('every job was begun', (job) => begun(job) === 0),
    { claim: 'most jobs committed', violations: unless(commits > jobs / 2, `${commits} of ${jobs}`) },
    {
      claim: 'the failovers happened',
      violations: unless(failovers.seen >= failovers.asked, `${failovers.seen} of ${failovers.asked}`),
    },
    { claim: 'connections dropped on both sides of a commit', violations: missing(DROPS) },
    { claim: 'connections went silent on both sides of a command', violations: missing(SILENCES) },
  ];
}

export function checkTransfers(history: History, { accounts, ledger, opened }: Books): Check[] {
  const total = sum(accounts.map(({ balance }) => balance));
  const moved = (side: 'from' | 'to', number: number): number =>
    sum(ledger.filter((row) => row[side] === number).map(({ amount }) => amount));
  const unbalanced = accounts.filter(
    ({ number, balance }) => balance !== OPENING_BALANCE + moved('to', number) - moved('from', number),
  );
  const rows = ledger.map(({ job }) => job);
  return [
    { claim: 'the total is unchanged', violations: unless(total === opened * OPENING_BALANCE, `it is ${total}`) },
    { claim: 'balances match the ledger', violations: unbalanced.map(({ number }) => `account ${number}`) },
    ...checkOutcomes(history, rows),
  ];
}

/** With keys, a job may be begun by several clients, and a client may die after its commit and before its callback. */
export function checkKeyedTransfers(history: History, books: Books): Check[] {
  const { entries, jobs } = history;
  const all = Array.from({ length: jobs }, (_, job) => job);
  const [committed, afterCommit] = [
    counting(jobsWith(entries, 'committed')),
    counting(jobsWith(entries, 'afterCommit')),
  ];
  const begun = counting(jobsWith(entries, 'begun'));
  const rows = new Map(books.ledger.map(({ _id, job }) => [String(_id), job]));
  const misled = entries.filter(({ event, job, result }) => event === 'committed' && rows.get(result ?? '') !== job);
  return [
    { claim: 'every job is acknowledged', violations: all.filter((job) => committed(job) === 0) },
    { claim: 'no caller is left with an unknown result', violations: jobsWith(entries, 'unknown') },
    { claim: 'every caller got the id of the stored row', violations: jobsWith(misled, 'committed') },
    {
      claim: "killed clients' jobs were repeated",
      violations: unless(
        entries.some(({ detail }) => detail === REPEAT),
        'none was',
      ),
    },
    ...checkTransfers(history, books).map((check) =>
      check.claim === RAN_CALLBACK
        ? { claim: check.claim, violations: all.filter((job) => begun(job) === 1 && committed(job) > afterCommit(job)) }
        : check,
    ),
  ];
}

export function checkOutbox(history: History, { orders, effects, counter }: Mail): Check[] {
  const { entries } = history;
  const [deliveries, handlings] = [jobsWith(entries, 'delivered'), jobsWith(entries, 'handled')];
  const [stored, delivered, applied] = [counting(orders), counting(deliveries), counting(effects)];
  const messageIds = new Map<string, string | undefined>();
  const renamed = entries.filter(({ event, job, detail }) => {
    if (event !== 'delivered' && event !== 'handled') return false;
    const key = `${event} ${job}`;
    if (!messageIds.has(key)) messageIds.set(key, detail);
    return messageIds.get(key) !== detail;
  });
  return [
    { claim: 'every committed message is delivered', violations: orders.filter((job) => delivered(job) === 0) },
    {
      claim: 'no rolled-back message is delivered',
      violations: [...deliveries, ...handlings, ...effects].filter((job) => stored(job) === 0),
    },
    { claim: 'a message keeps its id', violations: renamed.map(({ job }) => String(job)) },
    {
      claim: 'the transactional handler took effect once for each message',
      violations: orders.filter((job) => applied(job) !== 1),
    },
    {
      claim: "the transactional handler's counter is exact",
      violations: unless(counter === orders.length, `${counter} for ${orders.length} messages`),
    },
    ...checkOutcomes(history, orders),
  ];
}
