import { mkdtempSync, readFileSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { cpus, tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { Command, InvalidArgumentError } from 'commander';
import { MongoClient } from 'mongodb';
import { startServer } from 'tacit-odm/testing';
import { HAS_OTHER_NODES, NEWEST_NODE, nodeBinary } from '../checks/support/node.js';
import { chart } from './chart.js';
import { DATABASE, LIBRARIES, PEERS, PLAIN_CONCERN } from './libraries/library.js';
import { PROBE_NAMES, type ProbeName } from './probes/names.js';
import type { Finding } from './probes/probe.js';
import { Child } from './protocol.js';
import { Race, type RaceOptions, type Row } from './race.js';
import { type Results, tables, verdicts } from './report.js';
import { isSmoke } from './scale.js';
import { isHeadline, type Task } from './task.js';
import { TASKS } from './tasks.js';

const DOCS = fileURLToPath(new URL('../../docs', import.meta.url));
const PAGE = join(DOCS, 'performance.md');
/** With just two libraries, this share of a task's time gives nearly as many rounds. */
const NEWEST_PACE = 0.3;
const FIGURES = /(<!-- figures -->)[^]*(<!-- \/figures -->)/;

function wholeNumber(text: string): number {
  if (/^[1-9]\d*$/.test(text)) return Number(text);
  throw new InvalidArgumentError('It must be a whole number from 1 up.');
}

const names = [...TASKS.map(({ name }) => name), ...PROBE_NAMES];
const program = new Command('npm run bench --')
  .description('Runs the benchmark on MONGODB_URI or a local server. A full run rewrites docs/performance.md.')
  .argument('[filter...]', 'run only what has one of these words in its name')
  .option('--no-peers', 'run only the driver and Tacit')
  .option('--no-newest', `do not run the headline tasks again on Node ${NEWEST_NODE}`)
  .option('--longer <factor>', 'give each task so many times its time, for steadier figures', wholeNumber)
  .option('--smoke', 'run everything once with tiny amounts, and write the page to a temporary folder')
  .addHelpText('after', `\nNames:\n  ${names.join('\n  ')}`)
  .parse();
const options = program.opts<{ peers: boolean; newest: boolean; longer?: number }>();
const isChosen = (name: string): boolean =>
  program.args.length === 0 || program.args.some((word) => name.toLowerCase().includes(word.toLowerCase()));
const chosen = names.filter(isChosen);
if (chosen.length === 0) program.error('Nothing has that in its name. --help lists the names.');

if (!FIGURES.test(readFileSync(PAGE, 'utf8')))
  program.error('docs/performance.md has lost its <!-- figures --> marks.');

const started = performance.now();
const elapsed = (): string => `${((performance.now() - started) / 1000).toFixed(0)} s`;

function progress(name: string, detail?: string): void {
  const line = `[${chosen.indexOf(name) + 1}/${chosen.length}, ${elapsed()}] ${name}`;
  if (process.stderr.isTTY) process.stderr.write(`\r\x1b[K${line}${detail ? `: ${detail}` : ''}`);
  else if (detail === undefined) process.stderr.write(`${line}\n`);
}

function setting(serverVersion: string): string {
  const require = createRequire(import.meta.url);
  const version = (name: string): string =>
    (
      JSON.parse(readFileSync(require.resolve(`../../node_modules/${name}/package.json`), 'utf8')) as {
        version: string;
      }
    ).version;
  return (
    `Node ${process.versions.node}, MongoDB ${serverVersion}, driver ${version('mongodb')}, Mongoose ${version('mongoose')}, ` +
    `MikroORM ${version('@mikro-orm/core')}, Papr ${version('papr')}; ${cpus().length} cores (${cpus()[0]?.model.trim()}) ` +
    `for client and server together. The run took ${elapsed()}.`
  );
}

async function race(uri: string, client: MongoClient, tasks: readonly Task[], given: RaceOptions): Promise<Row[]> {
  const runner = new Race(uri, client.db(DATABASE), given);
  const rows: Row[] = [];
  try {
    for (const task of tasks) {
      progress(task.name);
      rows.push(...(await runner.run(task, (detail) => progress(task.name, detail))));
    }
  } finally {
    runner.stop();
  }
  return rows;
}

async function measure(uri: string, client: MongoClient): Promise<Results> {
  const tasks = TASKS.filter(({ name }) => isChosen(name));
  const again = options.newest && HAS_OTHER_NODES ? tasks.filter((task) => isHeadline(task) && !task.isContended) : [];
  // First, so that a failed download does not cost a whole run.
  const execPath = again.length > 0 ? await nodeBinary(NEWEST_NODE) : undefined;
  const pace = options.longer ?? 1;
  const libraries = LIBRARIES.filter((name) => options.peers || !PEERS.includes(name));
  const rows = await race(uri, client, tasks, { libraries, pace });
  const newest = await race(uri, client, again, { libraries: ['driver', 'tacit'], pace: pace * NEWEST_PACE, execPath });
  const findings: Finding[] = [];
  for (const name of PROBE_NAMES.filter(isChosen)) {
    progress(name);
    await client.db(DATABASE).dropDatabase();
    const child = new Child<ProbeName>(new URL('probes/process.ts', import.meta.url), [uri]);
    findings.push(...(await child.ask<Finding[]>(name).finally(() => child.stop())));
  }
  return { rows, newest: { version: NEWEST_NODE, rows: newest }, findings };
}

const given = process.env.MONGODB_URI;
await using server = given ? { uri: given, [Symbol.asyncDispose]: () => Promise.resolve() } : await startServer();
const { uri } = server;
await using client = await MongoClient.connect(uri, { writeConcern: PLAIN_CONCERN });
try {
  const results = await measure(uri, client);
  const { version } = await client.db().admin().buildInfo();
  const report = `${setting(version as string)}\n\n${tables(results)}`;
  console.log(`\n\n${report}\n\n${verdicts(results)}`);
  if (chosen.length === names.length && options.peers && options.newest) {
    const folder = isSmoke() ? mkdtempSync(join(tmpdir(), 'tacit-bench-')) : DOCS;
    const page = readFileSync(PAGE, 'utf8').replace(
      FIGURES,
      (_, open: string, close: string) => `${open}\n\n${report}\n\n${close}`,
    );
    writeFileSync(join(folder, 'performance.md'), page);
    writeFileSync(join(folder, 'performance.svg'), chart(results.rows));
    console.log(`\nWrote performance.md and performance.svg in ${folder}.`);
  }
} finally {
  await client.db(DATABASE).dropDatabase();
}
