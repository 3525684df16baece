import type { Command } from 'commander';
import { createClient } from '../database/index.js';
import { checkDatabaseName } from '../gateway/index.js';
import { checkReach } from './doctor/reach.js';
import { checkServer } from './doctor/server.js';
import { addServerOptions, examples, type ServerFlags, wholeNumber } from './options.js';
import { counted, exitWithFailure, print } from './terminal.js';

interface DoctorFlags extends ServerFlags {
  timeout: number;
  strict?: true;
}

export function addDoctor(program: Command): void {
  addServerOptions(program.command('doctor'))
    .summary('check that a deployment can run transactions')
    .description('Say whether a deployment can run transactions safely, and what to fix. It stores nothing.')
    .option('--timeout <seconds>', 'how long to wait for a primary, and for each answer', wholeNumber(1, 3600), 5)
    .option('--strict', 'exit with 1 on warnings too')
    .addHelpText('after', examples(['tacit doctor --uri mongodb://localhost/shop', 'tacit doctor --strict']))
    .action(doctor);
}

async function doctor({ uri, database, timeout, strict }: DoctorFlags): Promise<void> {
  const limit = timeout * 1000;
  const client = createClient(uri, {
    serverSelectionTimeoutMS: limit,
    connectTimeoutMS: limit,
    socketTimeoutMS: limit * 2,
  });
  const counts = { ok: 0, warning: 0, problem: 0 };
  try {
    const db = client.db(checkDatabaseName(database ?? client.options.dbName));
    const reached = await checkReach(client);
    for (const { level, text, fix } of 'hello' in reached ? await checkServer(db, reached.hello, limit) : [reached]) {
      counts[level]++;
      print(`${level.padEnd(9)}${text}${fix === undefined ? '' : `\n${' '.repeat(9)}Fix: ${fix}`}`);
    }
  } finally {
    await client.close();
  }
  const reservation = counts.warning === 0 ? '' : `, with ${counted(counts.warning, 'warning')}`;
  print(counts.problem > 0 ? '\nTransactions cannot run.' : `\nTransactions work${reservation}.`);
  if (counts.problem > 0 || (strict && counts.warning > 0)) exitWithFailure();
}
