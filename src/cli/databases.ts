import { type Command, Option } from 'commander';
import { Database } from '../database/index.js';
import { TacitError } from '../errors/index.js';
import { checkDatabaseName } from '../gateway/index.js';
import type { Class } from '../schema/index.js';
import { addServerOptions, type ServerFlags } from './options.js';
import { tell } from './terminal.js';

export interface DatabaseFlags extends ServerFlags {
  databases?: string[];
}

const SERVER_DATABASES = ['admin', 'config', 'local'];

/** The options of a command that can run over several databases. */
export function addDatabaseOptions(command: Command): Command {
  return addServerOptions(command).addOption(
    new Option('--databases <names...>', "several databases, in turn; * in a name matches the server's").conflicts(
      'database',
    ),
  );
}

/**
 * Runs `work` in each database that the flags name, and stops at the first error. It connects with `sync: false`, since
 * a command must change only what it was asked to.
 */
export async function withDatabase(
  { uri, database, databases }: DatabaseFlags,
  models: readonly Class[],
  work: (db: Database) => Promise<void>,
): Promise<void> {
  const db = await Database.connect(uri, { database, models, sync: false });
  try {
    if (databases === undefined) return await work(db);
    const names = await expand(db, databases);
    for (const [done, name] of names.entries()) {
      try {
        await db.within({ database: name }, () => work(db));
      } catch (error) {
        const rest = names.slice(done + 1).join(', ');
        tell(`Stopped in "${name}", after ${done} of ${names.length} databases.${rest && ` Not begun: ${rest}.`}`);
        throw error;
      }
    }
  } finally {
    await db.close();
  }
}

/** Says where a command is about to write. */
export function announceChange(action: string, db: Database, { uri, database, databases }: DatabaseFlags): void {
  const { srvHost, hosts } = db.client.options;
  const isChosen = (database ?? databases) !== undefined || /^[^/]*\/\/[^/]*\/[^?]/.test(uri);
  const hint = isChosen ? '' : ' That is the default, since neither the URI nor --database names a database.';
  tell(`${action} "${db.name}" at ${srvHost ?? hosts.join(', ')}.${hint}`);
}

async function expand(db: Database, patterns: readonly string[]): Promise<string[]> {
  let existing: string[] | undefined;
  const names: string[] = [];
  for (const pattern of patterns) {
    if (!pattern.includes('*')) {
      // MongoDB allows a comma in a name, and would create one database for what was meant as a list.
      if (pattern.includes(',') && !(existing ??= await listDatabases(db)).includes(pattern)) {
        throw new TacitError(
          'INVALID_ARGUMENT',
          `No database is named "${pattern}". Separate the names with spaces, not commas.`,
        );
      }
      names.push(checkDatabaseName(pattern));
      continue;
    }
    existing ??= await listDatabases(db);
    const parts = pattern.split('*').map((part) => part.replace(/[^\w]/g, '\\$&'));
    const matcher = new RegExp(`^${parts.join('.*')}$`);
    const matches = existing.filter((name) => matcher.test(name));
    if (matches.length === 0) {
      throw new TacitError('INVALID_ARGUMENT', `No database matches ${pattern}. Check the pattern and the server.`);
    }
    names.push(...matches);
  }
  return [...new Set(names)];
}

async function listDatabases(db: Database): Promise<string[]> {
  const { databases } = await db.client.db().admin().listDatabases({ nameOnly: true, readPreference: 'primary' });
  return databases
    .map(({ name }) => name)
    .filter((name) => !SERVER_DATABASES.includes(name))
    .sort();
}
