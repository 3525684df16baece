// The peer range starts at older drivers than the lockfile's, whose sessions work differently inside.
import { cpSync, existsSync, mkdirSync, mkdtempSync, readdirSync, rmSync, symlinkSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { OLDEST_DRIVERS } from './support/drivers.js';
import { install } from './support/project.js';
import { bin, check, ROOT, run } from './support/run.js';

const TESTS = ['test/transaction', 'test/gateway', 'test/database', 'test/repository/transaction-'];
/** This one builds the package, which the copy cannot. */
const SKIPPED = ['--exclude', 'test/database/copies.test.ts'];

async function testWith(version: string): Promise<void> {
  const driver = join(ROOT, 'node_modules/.cache', `mongodb-${version}`);
  if (!existsSync(join(driver, 'package-lock.json'))) await install(driver, [`mongodb@${version}`]);
  const copy = mkdtempSync(join(tmpdir(), 'tacit-driver-'));
  try {
    for (const name of ['src', 'test', 'package.json', 'tsconfig.json', 'vitest.config.ts']) {
      cpSync(join(ROOT, name), join(copy, name), { recursive: true });
    }
    mkdirSync(join(copy, 'node_modules'));
    for (const name of readdirSync(join(ROOT, 'node_modules')).filter((entry) => !entry.startsWith('.'))) {
      symlinkSync(join(name === 'mongodb' ? driver : ROOT, 'node_modules', name), join(copy, 'node_modules', name));
    }
    const output = await run(copy, [process.execPath, bin('vitest'), 'run', ...TESTS, ...SKIPPED], { NO_COLOR: '1' });
    console.log(/^ *Tests .*/m.exec(output)?.[0]);
  } finally {
    rmSync(copy, { recursive: true, force: true });
  }
}

for (const version of OLDEST_DRIVERS)
  await check(`the transaction tests with driver ${version}`, () => testWith(version));
