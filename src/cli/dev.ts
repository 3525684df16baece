import { once } from 'node:events';
import { mkdir, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import type { Command } from 'commander';
import { startServer } from '../testing/server/start-server.js';
import { examples, wholeNumber } from './options.js';
import { interruption, print, tell } from './terminal.js';

interface DevFlags {
  port: number;
  nodes: number;
  dataDir: string;
  mongodbVersion?: string;
}

const HOME = '.tacit';
const DATA_DIR = join(HOME, 'data');

export function addDev(program: Command): void {
  program
    .command('dev')
    .summary('run a local replica set that keeps its data')
    .description('Run a local replica set that keeps its data, print its URI, and stop on Ctrl-C.')
    .option('--port <port>', "the first member's port; 0 takes free ones", wholeNumber(0, 65_535), 27_017)
    .option('--nodes <count>', 'how many members', wholeNumber(1, 7), 1)
    .option('--data-dir <path>', 'where the data is kept', DATA_DIR)
    .option('--mongodb-version <version>', 'an exact version, such as 8.0.4 (default: whichever is at hand)')
    .addHelpText('after', examples(['tacit dev', 'tacit dev --port 27100 --nodes 3 --data-dir .tacit/three']))
    .action(dev);
}

async function dev({ port, nodes, dataDir, mongodbVersion }: DevFlags): Promise<void> {
  if (dataDir === DATA_DIR) {
    await mkdir(HOME, { recursive: true });
    await writeFile(join(HOME, '.gitignore'), '*\n');
  }
  const server = await startServer({ port: port === 0 ? undefined : port, nodes, dataDir, version: mongodbVersion });
  const stopped = once(interruption(), 'abort');
  tell(`MongoDB is running, with its data in ${dataDir}. Ctrl-C stops it. Set MONGODB_URI to:`);
  print(server.uri);
  await stopped;
  await server.stop();
  tell('Stopped. The data is kept.');
}
