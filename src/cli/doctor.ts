import type { Command } from 'commander';
import { createClient } from '../database/index.js';
import { checkDatabaseName } from '../gateway/index.js';
import type { Finding } from './doctor/finding.js';
import { checkReach } from './doctor/reach.js';
import { checkServer } from './doctor/server.js';
import { addJsonOption, addServerOptions, examples, type JsonFlags, type ServerFlags, wholeNumber } from './options.js';
import { counted, exitWithFailure, print, printJson } from './terminal.js';

interface DoctorFlags extends ServerFlags, JsonFlags {
  timeout: number;
  strict?: true;
}

export function addDoctor(program: Command): void {
  addJsonOption(addServerOptions(program.command('doctor')))
    .summary('check that a deployment can run transactions')
    .description('Say whether a deployment can run transactions safely, and what to fix. It stores nothing.')
    .option('--timeout <seconds>', 'how long to wait for a primary, and for each answer', wholeNumber(1, 3600), 5)
    .option('--strict', 'exit with 1 on warnings too')
    .addHelpText('after', examples(['tacit doctor --uri mongodb://localhost/shop', 'tacit doctor --strict']))
    .action(doctor);
}

async function doctor({ uri, database, timeout, strict, json }: DoctorFlags): Promise<void> {
  const limit = timeout * 1000;
  const client = createClient(uri, {
    serverSelectionTimeoutMS: limit,
    connectTimeoutMS: limit,
    socketTimeoutMS: limit * 2,
  });
  const name = checkDatabaseName(database ?? client.options.dbName);
  let findings: Finding[];
  try {
    const reached = await checkReach(client);
    findings = 'hello' in reached ? await checkServer(client.db(name), reached.hello, limit) : [reached];
  } finally {
    await client.close();
  }
  const canRun = !findings.some(({ level }) => level === 'problem');
  const warnings = findings.filter(({ level }) => level === 'warning').length;
  const ok = canRun && !(strict && warnings > 0);
  if (!ok) exitWithFailure();
  if (json) return printJson({ database: name, ok, findings });
  for (const { level, text, fix } of findings) {
    print(`${level.padEnd(9)}${text}${fix === undefined ? '' : `\n${' '.repeat(9)}Fix: ${fix}`}`);
  }
  const reservation = warnings === 0 ? '' : `, with ${counted(warnings, 'warning')}`;
  print(canRun ? `\nTransactions work${reservation}.` : '\nTransactions cannot run.');
}
