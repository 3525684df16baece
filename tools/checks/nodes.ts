// The ambient context rests on parts of Node that differ between releases, so its tests also run on the newer ones.
import { HAS_OTHER_NODES, NEWEST_NODE, nodeBinary } from './support/node.js';
import { bin, check, ROOT, run } from './support/run.js';

const VERSIONS = ['22.24.0', NEWEST_NODE];
const tests = process.argv.length > 2 ? process.argv.slice(2) : ['test/context'];

async function testUnder(version: string): Promise<void> {
  const node = await nodeBinary(version);
  const output = await run(ROOT, [node, bin('vitest'), 'run', ...tests], { NO_COLOR: '1' });
  console.log(/^ *Tests .*/m.exec(output)?.[0]);
}

if (HAS_OTHER_NODES) {
  for (const version of VERSIONS) await check(`${tests.join(' ')} under Node ${version}`, () => testUnder(version));
} else {
  console.log('skip  other Node versions: their binaries are for Linux x64');
}
