import { type Command, Option } from 'commander';
import type { Database } from '../database/index.js';
import { messageOf } from '../errors/index.js';
import type { MigrationEvent, Migrator } from '../migrations/index.js';
import { addDatabaseOptions, announceChange, type DatabaseFlags, withDatabase } from './databases.js';
import { createMigration, type NewMigrationFlags, slugOf } from './new-migration.js';
import { addJsonOption, examples, type JsonFlags, wholeNumber } from './options.js';
import { counted, exitWithFailure, interruption, print, printJson, printTable, tell } from './terminal.js';

interface MigrateFlags extends DatabaseFlags, JsonFlags {
  dir: string;
  to?: string;
  steps?: number;
  all?: true;
  check?: true;
  lockTimeout?: number;
  lease?: number;
}

export function addMigrate(program: Command): void {
  const migrate = program.command('migrate').description('create, apply and revert migrations');
  const add = (name: string): Command =>
    migrate.command(name).option('--dir <path>', 'the folder of migrations', 'migrations');
  const addRun = (name: string): Command =>
    addDatabaseOptions(add(name))
      .option('--lock-timeout <seconds>', 'how long to wait for another run (default: 600)', wholeNumber(0))
      .option('--lease <seconds>', "how long this run's lock outlasts a crash (default: 10)", wholeNumber(1, 86_400));

  add('create')
    .description('Write a new migration, and print its path.')
    .argument('<name>', 'what it does, such as add-currency', slugOf)
    .addOption(new Option('--language <language>', 'default: ts if there is a tsconfig.json').choices(['ts', 'js']))
    .option('--no-transaction', 'opt out of the transaction, for index builds and large batches')
    .addHelpText(
      'after',
      examples(['tacit migrate create add-currency', 'tacit migrate create backfill --no-transaction']),
    )
    .action(async (name: string, flags: NewMigrationFlags) => print(await createMigration(name, flags)));
  addRun('up')
    .description('Apply the pending migrations, in order.')
    .option('--to <name>', 'stop after this one')
    .addHelpText(
      'after',
      examples([
        'tacit migrate up',
        'tacit migrate up --to 20260301120000-add-currency',
        'tacit migrate up --databases shop "tenant_*"',
      ]),
    )
    .action((flags: MigrateFlags) => move(flags, 'up'));
  addRun('down')
    .description('Revert the migration that was applied last.')
    .option('--steps <count>', 'revert this many', wholeNumber(1))
    .addOption(new Option('--to <name>', 'revert those applied after this one').conflicts('steps'))
    .addOption(new Option('--all', 'revert all').conflicts(['steps', 'to']))
    .addHelpText('after', examples(['tacit migrate down', 'tacit migrate down --steps 2']))
    .action((flags: MigrateFlags) => move(flags, 'down'));
  addJsonOption(addDatabaseOptions(add('status')))
    .description('List the migrations and their state. It changes nothing.')
    .option('--check', 'exit with 1 unless all are applied')
    .addHelpText('after', examples(['tacit migrate status --dir db/migrations', 'tacit migrate status --check']))
    .action(status);
}

function withMigrator(
  flags: MigrateFlags,
  work: (migrator: Migrator<Database>, db: Database) => Promise<void>,
): Promise<void> {
  const { dir, lockTimeout, lease } = flags;
  const options = {
    from: dir,
    lockTimeoutMS: lockTimeout && lockTimeout * 1000,
    leaseMS: lease && lease * 1000,
    onProgress,
  };
  return withDatabase(flags, [], (db) => work(db.migrations(options), db));
}

function onProgress(event: MigrationEvent): void {
  if (event.type === 'waiting') return tell(`Waiting for the lock, which ${event.holder} holds.`);
  const [doing, done] = event.direction === 'up' ? ['Applying', 'applied'] : ['Reverting', 'reverted'];
  if (event.type === 'finished') return print(`${done}  ${event.name}`);
  tell(`${doing} ${event.name}${event.type === 'restarted' ? ' from its start, since it was interrupted' : ''}...`);
}

async function move(flags: MigrateFlags, direction: 'up' | 'down'): Promise<void> {
  const { to, all, steps } = flags;
  let signal: AbortSignal | undefined;
  try {
    await withMigrator(flags, async (migrator, db) => {
      signal ??= stopSignal();
      signal.throwIfAborted();
      announceChange(direction === 'up' ? 'Migrating' : 'Reverting migrations of', db, flags);
      const names = await (direction === 'up'
        ? migrator.up({ to, signal })
        : migrator.down({ to, steps: all ? Infinity : steps, signal }));
      if (names.length === 0) print(`Nothing to ${direction === 'up' ? 'apply' : 'revert'} in "${db.name}".`);
    });
  } catch (error) {
    if (signal?.aborted !== true || error !== signal.reason) throw error;
    tell(`${messageOf(error)} This run changed nothing${flags.databases ? ' in that database' : ''}.`);
    exitWithFailure();
  }
}

function stopSignal(): AbortSignal {
  const signal = interruption();
  signal.addEventListener('abort', () => tell('Stopping. A second Ctrl-C ends the process at once.'));
  return signal;
}

async function status(flags: MigrateFlags): Promise<void> {
  const rows: object[] = [];
  await withMigrator(flags, async (migrator, db) => {
    const all = await migrator.status();
    if (flags.check && all.some(({ state }) => state !== 'applied')) exitWithFailure();
    if (flags.json)
      return void rows.push(...all.map((one) => ({ database: db.name, ...one, appliedAt: one.appliedAt ?? null })));
    printTable(
      all.map(({ state, name, appliedAt, outOfOrder }) => [
        state,
        name,
        outOfOrder ? 'out of order' : (appliedAt?.toISOString() ?? ''),
      ]),
    );
    const counts = new Map<string, number>();
    for (const { state } of all) counts.set(state, (counts.get(state) ?? 0) + 1);
    const summary = [...counts].map(([state, count]) => `${count} ${state}`).join(', ');
    print(`${counted(all.length, 'migration')} for "${db.name}"${summary === '' ? '' : `: ${summary}`}.`);
  });
  if (flags.json) printJson(rows);
}
