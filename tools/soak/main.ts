import { setImmediate, setTimeout as sleep } from 'node:timers/promises';
import { Command } from 'commander';
import { MongoClient } from 'mongodb';
import { DB } from 'tacit-odm';
import { startServer } from 'tacit-odm/testing';
import { whole } from '../chaos/options.js';
import { openThings, serverSessions } from './leftovers.js';
import { Counter, Page, Workload } from './workload.js';

const SAMPLES = 10;
/** Samples differ by up to 300 KiB with no trend. At full size this limit is 13 bytes a transaction. */
const GROWTH_LIMIT = 512 * 1024;
/** Sessions are pooled, and one transaction runs at a time. */
const SESSION_LIMIT = 20;
/** A committed transaction keeps its session for a moment, in case its commit is repeated. */
const QUIET_MS = 1_500;

const { transactions } = new Command('npm run soak --')
  .description('Runs many transactions on a server of its own, and checks that nothing is left behind.')
  .option('--transactions <count>', 'half in the callback form, half manual', whole(20_000, 10_000_000), 100_000)
  .parse()
  .opts<{ transactions: number }>();
const half = Math.ceil(transactions / 2 / SAMPLES) * SAMPLES;
const verdicts: boolean[] = [];
let mostSessions = 0;

function check(holds: boolean, claim: string): void {
  verdicts.push(holds);
  console.log(`  ${holds ? 'pass' : 'FAIL'}  ${claim}`);
}

async function heapUsed(): Promise<number> {
  if (gc === undefined) throw new Error('Run this with node --expose-gc, as npm run soak does.');
  // Weak references and finalizers let go only between tasks.
  for (let round = 0; round < 3; round++) await setImmediate(gc());
  return process.memoryUsage().heapUsed;
}

/** Samples from inside the loop, since what its function holds would be freed once that returns. */
async function soak(workload: Workload, form: 'callbacks' | 'manual'): Promise<void> {
  const samples: number[] = [];
  let done = 0;
  const sample = async (): Promise<void> => {
    mostSessions = Math.max(mostSessions, await serverSessions(witness));
    const bytes = await heapUsed();
    samples.push(bytes);
    console.log(`${done.toLocaleString('en').padStart(10)}  ${(bytes / 2 ** 20).toFixed(2)} MiB`);
  };
  console.log(`\n${form}: the heap after a full collection`);
  await workload[form](half, () => (++done % (half / SAMPLES) === 0 ? sample() : undefined));
  // The first fifth is the warm-up, in which the JIT compiler adds about a megabyte.
  const growth = (samples.at(-1) as number) - (samples[1] as number);
  check(growth < GROWTH_LIMIT, `the heap is flat: ${Math.round(growth / 1024)} KiB over the last ${half * 0.8}`);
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
