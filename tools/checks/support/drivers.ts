import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { ROOT } from './run.js';

const { peerDependencies } = JSON.parse(readFileSync(join(ROOT, 'package.json'), 'utf8')) as {
  peerDependencies: { mongodb: string };
};

/** Where the peer range starts, in driver 6 and in driver 7. */
export const OLDEST_DRIVERS = peerDependencies.mongodb.match(/\d+\.\d+\.\d+/g) as [string, string];
