import fc from 'fast-check';
import { MongoClient } from 'mongodb';
import { expect, onTestFinished, test } from 'vitest';
import { captureWarnings } from '../../../support/bank.js';
import { serverUri } from '../../../support/server.js';
import { outcomesOf, violations } from './invariants.js';
import { noteWarning } from './jobs.js';
import { programs, withoutLaterFeatures } from './program.js';
import { type Run, runProgram } from './run-program.js';

const QUICK_COUNT = 60;
const seed = Number(process.env.PROGRAM_SEED ?? 1);
const count = Number(process.env.PROGRAM_COUNT ?? QUICK_COUNT);
const only = process.env.PROGRAM_ONLY?.split(',').map(Number);
const isForFirstRelease = process.env.PROGRAM_API === '0.1';
const isLong = count > QUICK_COUNT;
/** Programs spend most of their time waiting, so several run at once, each lane in a database of its own. */
const LANES = isLong ? 10 : 4;

function describeRun({ reports, stored }: Run) {
  const lines = reports.map(({ job, told, attempts, callbacks, error }) => {
    const reason = error ? `, ${error.code ?? error.name}: ${error.message.slice(0, 160)}` : '';
    return `  job ${job.id}: ${told} after ${attempts} attempts, callbacks [${callbacks}]${reason}`;
  });
  return [...lines, `  stored steps: ${stored}`].join('\n');
}

test(
  'concurrent programs keep the promise through faults, timeouts and sessions',
  { timeout: 120_000 + count * 1000 },
  async () => {
    using _warnings = captureWarnings();
    process.on('warning', noteWarning);
    const witness = new MongoClient(serverUri(), { w: 1 });
    onTestFinished(() => witness.close());
    const all = [
      ...fc
        .sample(programs(isLong), { seed, numRuns: count, unbiased: true })
        .map((each) => (isForFirstRelease ? withoutLaterFeatures(each) : each))
        .entries(),
    ];
    const queue = all.filter(([index]) => only?.includes(index) ?? true).values();
    const outcomes = new Map<string, number>();
    const failures: string[] = [];

    async function lane(_: unknown, number: number) {
      const database = witness.db(`races_${process.pid}_${number}`);
      for (const name of ['rows', 'accounts', 'flags', 'drafts', 'hooked']) await database.createCollection(name);
      for (const [index, program] of queue) {
        const run = await runProgram(program, database);
        for (const outcome of outcomesOf(run)) outcomes.set(outcome, (outcomes.get(outcome) ?? 0) + 1);
        const broken = violations(run).map((each) => each.claim + ('job' in each ? ` (job ${each.job})` : ''));
        if (broken.length === 0) continue;
        failures.push(`program ${index}: ${broken.join('; ')}`);
        console.error(`Seed ${seed}, ${failures.at(-1)}\n${describeRun(run)}\n  ${JSON.stringify(program)}`);
      }
      await database.dropDatabase();
    }
    await Promise.all(Array.from({ length: LANES }, lane));

    if (isLong) console.log(outcomes);
    expect(failures).toEqual([]);
    // Timing decides whether a few programs reach the rarer outcomes.
    const rare = count >= 500 ? ['answered from its key', 'unknown', 'out of time'] : [];
    const undone = 'committed past an undone scope';
    const expected = only || isForFirstRelease ? [] : ['committed on a retry', undone, 'rolledBack', ...rare];
    expect([...outcomes.keys()]).toEqual(expect.arrayContaining(expected));
  },
);
