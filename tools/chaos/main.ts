import { tmpdir } from 'node:os';
import { MongoClient } from 'mongodb';
import { Workspace } from '../../src/testing/server/workspace.js';
import type { Check } from './checks.js';
import { Cluster } from './cluster.js';
import { parseOptions } from './options.js';
import { report } from './report.js';
import { keyedTransfers, outbox, transfers } from './scenarios.js';

const options = parseOptions();
const { scenario, topology, failovers, clients, seed } = options;
const w = options.w === '1' ? 1 : options.w;
const scenarios = [
  { name: 'transfers', run: transfers, jobs: options.transfers },
  { name: 'keys', run: keyedTransfers, jobs: options.transfers },
  { name: 'outbox', run: outbox, jobs: options.messages },
].filter(({ name }) => scenario === 'all' || scenario === name || (scenario === 'both' && name !== 'keys'));

// Every process is started in the workspace, which ends them however this one ends.
const workspace = new Workspace(tmpdir());
const cluster = new Cluster(workspace, topology);
const checks: Check[] = [];
let witness: MongoClient | undefined;

try {
  await cluster.start();
  witness = new MongoClient(cluster.uri, { w: 'majority', readConcernLevel: 'majority', socketTimeoutMS: 60_000 });
  for (const { name, run, jobs } of scenarios) {
    console.log(`\n${name}: ${jobs} jobs, ${topology}, w: ${w}, seed ${seed}`);
    const start = performance.now();
    const result = await run({ workspace, cluster, db: witness.db(name), jobs, failovers, clients, seed, w });
    report(result);
    checks.push(...result.checks);
    console.log(`\n${name} took ${Math.round((performance.now() - start) / 1000)} s`);
  }
  const failed = checks.filter(({ violations }) => violations.length > 0).length;
  console.log(`\n${checks.length - failed} passed, ${failed} failed`);
  if (failed > 0) process.exitCode = 1;
} catch (error) {
  console.error('The run stopped:', error);
  process.exitCode = 1;
} finally {
  await Promise.allSettled([witness?.close(), cluster.disconnect()]);
  await workspace.close();
}
