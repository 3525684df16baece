import { type Command, InvalidArgumentError, Option } from 'commander';
import { Database } from '../database/index.js';
import type { Class } from '../schema/index.js';

export interface ServerFlags {
  uri: string;
  database?: string;
}

export function addServerOptions(command: Command): Command {
  return command
    .addOption(new Option('--uri <uri>', 'the connection string').env('MONGODB_URI'))
    .option('--database <name>', "the database (default: the URI's, or test)")
    .hook('preAction', () => {
      if (command.opts<Partial<ServerFlags>>().uri) return;
      command.error('error: no server is named. Pass --uri or set MONGODB_URI; `tacit dev` runs a local one.');
    });
}

export function examples(lines: readonly string[], note?: string): string {
  return `\n${note === undefined ? '' : `${note}\n\n`}Examples:\n${lines.map((line) => `  ${line}`).join('\n')}`;
}

export function wholeNumber(min: number, max = Infinity): (text: string) => number {
  return (text) => {
    if (/^\d+$/.test(text) && Number(text) >= min && Number(text) <= max) return Number(text);
    throw new InvalidArgumentError(`Use a whole number from ${min} ${max === Infinity ? 'up' : `to ${max}`}.`);
  };
}

/** With `sync: false`, since a command must change only what it was asked to. */
export async function withDatabase(
  { uri, database }: ServerFlags,
  models: readonly Class[],
  work: (db: Database) => Promise<void>,
): Promise<void> {
  const db = await Database.connect(uri, { database, models, sync: false });
  try {
    await work(db);
  } finally {
    await db.close();
  }
}
