import type { Command } from 'commander';
import type { IndexDifference } from '../database/index.js';
import { addDatabaseOptions, announceChange, type DatabaseFlags, withDatabase } from './databases.js';
import { addModelsOption, loadModels } from './models.js';
import { addJsonOption, examples, type JsonFlags } from './options.js';
import { counted, exitWithFailure, print, printJson, printTable } from './terminal.js';

interface IndexFlags extends DatabaseFlags, JsonFlags {
  models: string[];
  drop?: true;
}

const DONE = { missing: 'created', changed: 'replaced', extra: 'dropped' };

export function addIndexes(program: Command): void {
  const indexes = program.command('indexes').description("compare and sync the models' indexes");
  const add = (name: string): Command => addModelsOption(addDatabaseOptions(indexes.command(name)));
  addJsonOption(add('diff'))
    .description("List the indexes that differ from the models'. It changes nothing.")
    .addHelpText('after', examples(['tacit indexes diff --models src/models.ts'], 'Exits with 1 if any differ.'))
    .action(diff);
  add('sync')
    .description('Create the missing collections and indexes.')
    .option('--drop', 'also drop extra indexes, and replace changed ones')
    .addHelpText(
      'after',
      examples(
        ['tacit indexes sync --models src/models.ts', 'tacit indexes sync --drop --models "dist/**/*.model.js"'],
        'Exits with 1 if differences remain.',
      ),
    )
    .action(sync);
}

function row(label: string, { collection, name, key }: IndexDifference): string[] {
  return [label, collection, name, JSON.stringify(key)];
}

async function diff(flags: IndexFlags): Promise<void> {
  const models = await loadModels(flags.models);
  const all: object[] = [];
  await withDatabase(flags, models, async (db) => {
    const differences = await db.diffIndexes();
    if (differences.length > 0) exitWithFailure();
    if (flags.json) return void all.push(...differences.map((difference) => ({ database: db.name, ...difference })));
    if (differences.length === 0) return print(`The indexes in "${db.name}" match ${counted(models.length, 'model')}.`);
    printTable(differences.map((difference) => row(difference.kind, difference)));
    print(`${counted(differences.length, 'difference')} in "${db.name}".`);
  });
  if (flags.json) printJson(all);
}

async function sync(flags: IndexFlags): Promise<void> {
  const models = await loadModels(flags.models);
  await withDatabase(flags, models, async (db) => {
    announceChange('Syncing the indexes of', db, flags);
    const { applied, remaining } = await db.syncIndexes({ drop: flags.drop });
    printTable([
      ...applied.map((difference) => row(DONE[difference.kind], difference)),
      ...remaining.map((difference) => row(difference.kind, difference)),
    ]);
    if (remaining.length === 0) return print(`The indexes in "${db.name}" match ${counted(models.length, 'model')}.`);
    print(
      `${counted(remaining.length, 'difference')} left in "${db.name}". --drop drops extra indexes and replaces changed ones.`,
    );
    exitWithFailure();
  });
}
