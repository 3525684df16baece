import fc from 'fast-check';
import { expect, test } from 'vitest';
import { useDatabase } from '../../support/harness.js';
import { observe } from './interpreter.js';
import { ModelWorld } from './model-world.js';
import { programs } from './program.js';
import { models, tacitWorld } from './tacit-world.js';

const seed = Number(process.env.PROGRAM_SEED ?? 1);
const numRuns = Number(process.env.PROGRAM_COUNT ?? 200);
const database = useDatabase({ models, writeConcern: { w: 1 } });

test('random programs see on a real server what the model of the rules predicts', { timeout: numRuns * 1000 }, () =>
  fc.assert(
    fc.asyncProperty(programs, async (program) => {
      const predicted = await observe(program, new ModelWorld());
      expect(await observe(program, await tacitWorld(database))).toEqual(predicted);
    }),
    { seed, numRuns },
  ),
);

test('those programs reach every outcome that the rules name', async () => {
  const runs = fc.sample(programs, { seed, numRuns }).map((program) => observe(program, new ModelWorld()));
  const seen = (await Promise.all(runs)).flat().join('\n');
  const outcomes = [
    ...['BLOCKED_BY_PARENT', 'DUPLICATE_KEY', 'INVALID_FILTER', 'NOT_FOUND', 'NO_TRANSACTION', 'STALE_DOCUMENT'],
    ...['TRANSACTION_CLOSED', 'TRANSACTION_DOOMED', 'TRANSACTION_IN_PROGRESS', 'UNSAFE_RETRY', 'VALIDATION_FAILED'],
    ...['RETRIES_EXHAUSTED (112)', 'RETRIES_EXHAUSTED (251)', 'attempt 3', '\nafterCommit', '\nafterRollback'],
  ];
  expect(outcomes.filter((outcome) => !seen.includes(outcome))).toEqual([]);
});
