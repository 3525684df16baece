import { readFileSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { cpus } from 'node:os';
import { Command, InvalidArgumentError } from 'commander';
import { MongoClient } from 'mongodb';
import { startServer } from 'tacit-odm/testing';
import { chart } from './chart.js';
import { DATABASE, LIBRARIES, PEERS, PLAIN_CONCERN } from './libraries/library.js';
import { PROBE_NAMES, type ProbeName } from './probes/names.js';
import type { Finding } from './probes/probe.js';
import { Child } from './protocol.js';
import { Race, type Row } from './race.js';
import { tables } from './report.js';
import { TASKS } from './tasks.js';

const PAGE = new URL('../../docs/performance.md', import.meta.url);
const CHART = new URL('../../docs/performance.svg', import.meta.url);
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
  .option('--rounds <count>', 'rounds of each task', wholeNumber)
  .addHelpText('after', `\nNames:\n  ${names.join('\n  ')}`)
  .parse();
const options = program.opts<{ peers: boolean; rounds?: number }>();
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

async function measure(uri: string, client: MongoClient): Promise<{ rows: Row[]; findings: Finding[] }> {
  const race = new Race(
    uri,
    client.db(DATABASE),
    LIBRARIES.filter((name) => options.peers || !PEERS.includes(name)),
  );
  const rows: Row[] = [];
  try {
    for (const task of TASKS.filter(({ name }) => isChosen(name))) {
      progress(task.name);
      rows.push(...(await race.run(task, options.rounds ?? task.rounds, (detail) => progress(task.name, detail))));
    }
  } finally {
    race.stop();
  }
  const findings: Finding[] = [];
  for (const name of PROBE_NAMES.filter(isChosen)) {
    progress(name);
    await client.db(DATABASE).dropDatabase();
    const child = new Child<ProbeName>(new URL('probes/process.ts', import.meta.url), [uri]);
    findings.push(...(await child.ask<Finding[]>(name).finally(() => child.stop())));
  }
  return { rows, findings };
}

const given = process.env.MONGODB_URI;
await using server = given ? { uri: given, [Symbol.asyncDispose]: () => Promise.resolve() } : await startServer();
const { uri } = server;
await using client = await MongoClient.connect(uri, { writeConcern: PLAIN_CONCERN });
try {
  const { rows, findings } = await measure(uri, client);
  const { version } = await client.db().admin().buildInfo();
  const report = `${setting(version as string)}\n\n${tables(rows, findings)}`;
  console.log(`\n\n${report}`);
  if (chosen.length === names.length && options.peers && options.rounds === undefined) {
    writeFileSync(
      PAGE,
      readFileSync(PAGE, 'utf8').replace(
        FIGURES,
        (_, open: string, close: string) => `${open}\n\n${report}\n\n${close}`,
      ),
    );
    writeFileSync(CHART, chart(rows));
    console.log('\nWrote docs/performance.md and docs/performance.svg.');
  }
} finally {
  await client.db(DATABASE).dropDatabase();
}
