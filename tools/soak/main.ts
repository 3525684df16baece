import { setTimeout as sleep } from 'node:timers/promises';
import { Command } from 'commander';
import { MongoClient } from 'mongodb';
import { DB } from 'tacit-odm';
import { startServer } from 'tacit-odm/testing';
import { whole } from '../chaos/options.js';
import { HeapMeter } from './heap.js';
import { openThings, serverSessions } from './leftovers.js';
import { Counter, Page, Workload } from './workload.js';

const SESSION_SAMPLE_EVERY = 1_000;
/** Sessions are pooled, and one transaction runs at a time. */
const SESSION_LIMIT = 20;
/** A committed transaction keeps its session for a moment, in case its commit is repeated. */
const QUIET_MS = 1_500;

const { transactions, leak } = new Command('npm run soak --')
  .description('Runs many transactions on a server of its own, and checks that nothing is left behind.')
  .option('--transactions <count>', 'half in the callback form, half manual', whole(20_000, 10_000_000), 100_000)
  .option('--leak', 'a control: keeps one number for each transaction, and the heap checks should fail')
  .parse()
  .opts<{ transactions: number; leak?: true }>();
const half = Math.ceil(transactions / 4) * 2;
const verdicts: boolean[] = [];
let mostSessions = 0;

function check(holds: boolean, claim: string): void {
  verdicts.push(holds);
  console.log(`  ${holds ? 'pass' : 'FAIL'}  ${claim}`);
}

async function soak(workload: Workload, form: 'callbacks' | 'manual'): Promise<void> {
  const meter = new HeapMeter(half);
  const leaked: number[] = [];
  let done = 0;
  await workload[form](half, async () => {
    if (leak) leaked.push(done);
    if (++done % SESSION_SAMPLE_EVERY === 0) mostSessions = Math.max(mostSessions, await serverSessions(witness));
    await meter.step();
  });
  const [growth, limit] = [meter.growth, meter.limit].map((bytes) => Math.round(bytes / 1024));
  check(
    meter.growth < meter.limit,
    `${form}: live data grew by ${growth} KiB over the last ${half / 2} (limit: ${limit})`,
  );
}

const server = await startServer();
const witness = new MongoClient(server.uri);
try {
  const start = performance.now();
  await DB.connect(server.uri, { database: 'soak', models: [Counter, Page], writeConcern: { w: 1 } });
  await Page.insertMany(Array.from({ length: 200 }, (_, number) => ({ number })));
  const counter = await Counter.create({});
  const workload = new Workload(counter, await Counter.create({}));
  await soak(workload, 'callbacks');
  await soak(workload, 'manual');

  const { tally } = workload;
  console.log(`\n${2 * half} transactions in ${Math.round((performance.now() - start) / 1000)} s:`, tally);
  const { count } = await counter.reload();
  check(count === tally.committed, `the counter equals the commits: ${count}`);
  const callbacksMatch = tally.commitCallbacks === tally.committed && tally.rollbackCallbacks === tally.rolledBack;
  check(callbacksMatch, 'each transaction ran its one callback');
  await sleep(QUIET_MS);
  for (const [what, open] of Object.entries(await openThings(DB.client, witness))) {
    check(open === 0, `open ${what}: ${open}`);
  }
  check(mostSessions <= SESSION_LIMIT, `server sessions are reused: at most ${mostSessions} at a time`);

  const failed = verdicts.filter((holds) => !holds).length;
  console.log(`\n${verdicts.length - failed} passed, ${failed} failed`);
  if (failed > 0) process.exitCode = 1;
} finally {
  await Promise.allSettled([DB.close(), witness.close()]);
  await server.stop();
}
