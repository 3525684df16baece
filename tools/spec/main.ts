import { resolve } from 'node:path';
import { type Server, startServer } from 'tacit-odm/testing';
import { show } from './failure.js';
import { findFiles, runFiles } from './run-files.js';

const LABELS = { passed: 'pass', failed: 'FAIL', skipped: 'skip' };
const counts = { passed: 0, failed: 0, skipped: 0 };
const paths = process.argv.slice(2);
let server: Server | undefined;

try {
  // npm runs a script in the package's folder, wherever it was called from.
  const from = process.env.npm_lifecycle_event === 'spec' ? (process.env.INIT_CWD ?? '.') : '.';
  const files = findFiles(paths.map((path) => resolve(from, path)));
  if (files.length > 0) {
    const uri = process.env.MONGODB_URI || (server = await startServer()).uri;
    for await (const { status, path, test, reason } of runFiles(uri, files)) {
      counts[status]++;
      const name = [path.split(/[\\/]/).slice(-2).join('/'), test].filter(Boolean).join(': ');
      console.log(`${LABELS[status]}  ${name}${reason === undefined ? '' : ` (${reason.replaceAll('\n', ' ')})`}`);
    }
  }
  if (counts.passed + counts.failed + counts.skipped === 0) {
    console.error('Found no unified test file. Usage: npm run spec -- <folder or file>...');
    process.exitCode = 1;
  }
} catch (error) {
  console.error(`The run stopped: ${show(error)}`);
  process.exitCode = 1;
} finally {
  await server?.stop();
}

if (counts.failed > 0) process.exitCode = 1;
console.log(`${counts.passed} passed, ${counts.failed} failed, ${counts.skipped} skipped`);
