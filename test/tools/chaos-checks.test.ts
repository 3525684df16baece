import { describe, expect, test } from 'vitest';
import { type Check, checkKeyedTransfers, checkOutbox, checkTransfers } from '../../tools/chaos/checks.js';
import type { Entry } from '../../tools/chaos/journal.js';
import { DROPS, ON_PURPOSE, OPENING_BALANCE, REPEAT, SILENCES } from '../../tools/chaos/orders.js';

const told = (job: number, ...events: Entry['event'][]): Entry[] => events.map((event) => ({ event, job }));
const row = (job: number) => ({ _id: `row ${job}`, job, from: 0, to: 1, amount: 10 });

/** Jobs 0 to 3 commit and 4 rolls back. 5 is stored with an unknown result, and 6 dies with its client. */
function soundRun() {
  const stored = [0, 1, 2, 3, 5];
  return {
    jobs: 7,
    failovers: { asked: 2, seen: 2 },
    entries: [
      ...[0, 1, 2, 3].flatMap((job) => told(job, 'begun', 'afterCommit', 'committed')),
      ...told(4, 'begun', 'afterRollback'),
      { event: 'rolledBack', job: 4, detail: ON_PURPOSE } satisfies Entry,
      ...told(5, 'begun', 'unknown'),
      ...told(6, 'begun'),
      ...stored.flatMap((job) => told(job, 'handled', 'delivered', 'delivered')),
      ...[...SILENCES, ...DROPS].map((detail): Entry => ({ event: 'tally', detail })),
    ],
    opened: 2,
    accounts: [
      { number: 0, balance: OPENING_BALANCE - 50 },
      { number: 1, balance: OPENING_BALANCE + 50 },
    ],
    ledger: stored.map(row),
    orders: [...stored],
    effects: [...stored],
    counter: stored.length,
  };
}

type Run = ReturnType<typeof soundRun>;
type Fault = [claim: string, inject: (run: Run) => unknown];

const add = (job: number, event: Entry['event']) => (run: Run) => run.entries.push({ event, job });
const drop = (job: number, event: Entry['event']) => (run: Run) =>
  (run.entries = run.entries.filter((entry) => entry.job !== job || entry.event !== event));
const store = (job: number) => (run: Run) => [run.ledger.push(row(job)), run.orders.push(job)];

const OUTCOME_FAULTS: Fault[] = [
  ['every acknowledged transaction is stored exactly once', store(0)],
  ['every acknowledged transaction is stored exactly once', (run) => [run.ledger.shift(), run.orders.shift()]],
  ['none reported as rolled back is stored', store(4)],
  ['none is stored twice, whatever its caller was told', store(5)],
  ['no commit callback ran twice', add(0, 'afterCommit')],
  ['every acknowledged transaction ran its commit callback', drop(0, 'afterCommit')],
  ['commit callbacks ran only after a known commit', add(5, 'afterCommit')],
  ['commit callbacks ran only after a known commit', add(6, 'afterCommit')],
  ['rollback callbacks ran only after a known rollback, and once', add(4, 'afterRollback')],
  ['rollback callbacks ran only after a known rollback, and once', add(5, 'afterRollback')],
  ['every fault before a commit was retried while there was time', add(6, 'rolledBack')],
  ['every job was begun', drop(6, 'begun')],
  ['most jobs committed', drop(0, 'committed')],
  ['the failovers happened', (run) => run.failovers.seen--],
  ['connections dropped on both sides of a commit', (run) => run.entries.pop()],
  ['connections went silent on both sides of a command', (run) => run.entries.splice(-3, 1)],
];
const TRANSFER_FAULTS: Fault[] = [
  ['the total is unchanged', (run) => run.accounts[0]!.balance--],
  ['balances match the ledger', (run) => [run.accounts[0]!.balance--, run.accounts[1]!.balance++]],
];
const OUTBOX_FAULTS: Fault[] = [
  ['every committed message is delivered', drop(5, 'delivered')],
  ['no rolled-back message is delivered', add(4, 'delivered')],
  ['no rolled-back message is delivered', add(6, 'handled')],
  ['a message keeps its id', (run) => run.entries.push({ event: 'delivered', job: 0, detail: 'another' })],
  ['the transactional handler took effect once for each message', (run) => (run.effects[0] = 1)],
  ["the transactional handler's counter is exact", (run) => run.counter++],
];

const broken = (checks: Check[]) => checks.filter(({ violations }) => violations.length > 0).map(({ claim }) => claim);

describe.each([
  { name: 'transfers', check: (run: Run) => checkTransfers(run, run), faults: [...TRANSFER_FAULTS, ...OUTCOME_FAULTS] },
  { name: 'the outbox', check: (run: Run) => checkOutbox(run, run), faults: [...OUTBOX_FAULTS, ...OUTCOME_FAULTS] },
])('the chaos checks of $name', ({ check, faults }) => {
  test('pass a sound run, with unknown results and repeated deliveries in it', () => {
    expect(broken(check(soundRun()))).toEqual([]);
  });

  test.each(faults)('notice when it is untrue that %s', (claim, inject) => {
    const run = soundRun();
    inject(run);
    expect(broken(check(run))).toContain(claim);
  });

  test('include none that cannot fail', () => {
    expect(new Set(check(soundRun()).map(({ claim }) => claim))).toEqual(new Set(faults.map(([claim]) => claim)));
  });
});

describe('the chaos checks of transfers with keys', () => {
  const acknowledged = (job: number): Entry => ({ event: 'committed', job, result: `row ${job}` });

  /** Job 4's client dies after its commit and before its callback, and two others repeat the job. */
  function keyedRun(): Run {
    const repeat: Entry = { event: 'begun', job: 4, detail: REPEAT };
    const run = soundRun();
    const entries = [
      ...[0, 1, 2, 3].flatMap((job) => [...told(job, 'begun', 'afterCommit'), acknowledged(job)]),
      ...[...told(4, 'begun'), repeat, repeat, acknowledged(4), acknowledged(4)],
      ...run.entries.filter(({ event }) => event === 'tally'),
    ];
    return { ...run, jobs: 5, entries, ledger: [0, 1, 2, 3, 4].map(row) };
  }

  test('pass a sound run', () => {
    expect(broken(checkKeyedTransfers(keyedRun(), keyedRun()))).toEqual([]);
  });

  test.each<Fault>([
    ['every job is acknowledged', drop(4, 'committed')],
    ['no caller is left with an unknown result', add(4, 'unknown')],
    ['every caller got the id of the stored row', (run) => run.entries.push({ ...acknowledged(3), job: 4 })],
    ["killed clients' jobs were repeated", drop(4, 'begun')],
    ['every acknowledged transaction is stored exactly once', store(4)],
    ['every acknowledged transaction ran its commit callback', drop(0, 'afterCommit')],
  ])('notice when it is untrue that %s', (claim, inject) => {
    const run = keyedRun();
    inject(run);
    expect(broken(checkKeyedTransfers(run, run))).toContain(claim);
  });
});
