// `npm test` runs on whichever mongod is at hand, by default the oldest series. Later ones plan and refuse differently.
import { findBinary } from '../../src/testing/server/binary.js';
import { bin, check, ROOT, run } from './support/run.js';

const CURRENT = '8.0.23';

async function testOn(version: string): Promise<void> {
  const { path } = await findBinary(version);
  const output = await run(ROOT, [process.execPath, bin('vitest'), 'run'], { MONGOD_BINARY: path, NO_COLOR: '1' });
  console.log(/^ *Tests .*/m.exec(output)?.[0]);
}

// Either of these would take the place of the version that is asked for.
delete process.env.MONGOD_BINARY;
delete process.env.MONGODB_URI;

const named = process.argv.slice(2);
for (const version of named.length > 0 ? named : [CURRENT]) {
  await check(`the tests on MongoDB ${version}`, () => testOn(version));
}
