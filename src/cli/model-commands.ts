import { existsSync, mkdirSync, writeFileSync } from 'node:fs';
import { dirname } from 'node:path';
import { type Command, Option } from 'commander';
import { TacitError } from '../errors/index.js';
import { schemaOf } from '../schema/index.js';
import { addDatabaseOptions, type DatabaseFlags, withDatabase } from './databases.js';
import { addModelsOption, loadModels } from './models.js';
import { addJsonOption, addServerOptions, examples, type JsonFlags, type ServerFlags, wholeNumber } from './options.js';
import { checkModel, type CollectionReport } from './survey/check.js';
import { pullModels } from './survey/pull.js';
import { counted, exitWithFailure, print, printJson, printTable, tell } from './terminal.js';

interface CheckFlags extends DatabaseFlags, JsonFlags {
  models: string[];
}

interface PullFlags extends ServerFlags {
  sample: number;
  all?: true;
  collections?: string[];
  out?: string;
  force?: true;
}

const DEFAULT_SAMPLE = 1_000;

export function addModels(program: Command): void {
  const models = program
    .command('models')
    .description('check stored documents against models, or write models for them');
  addJsonOption(addModelsOption(addDatabaseOptions(models.command('check'))))
    .description('Read every document, and list the values that the models cannot load. It changes nothing.')
    .addHelpText(
      'after',
      examples(['tacit models check --models src/models.ts'], 'Exits with 1 if any document cannot be loaded.'),
    )
    .action(check);
  addServerOptions(models.command('pull'))
    .description('Write a model class, with its indexes, for each collection of a database.')
    .option('--sample <count>', 'how many documents of each collection to read', wholeNumber(1), DEFAULT_SAMPLE)
    .addOption(new Option('--all', 'read every document').conflicts('sample'))
    .option('--collections <names...>', 'only these collections or views')
    .option('--out <file>', 'the TypeScript file to write (default: stdout)')
    .option('--force', 'replace that file if it exists')
    .addHelpText(
      'after',
      examples(['tacit models pull --all --out src/models.ts', 'tacit models pull --collections users orders']),
    )
    .action(pull);
}

/** An ObjectId as its digits, and any other id as JSON. */
function showId(id: unknown): string {
  return (id as { $oid?: string } | null)?.$oid ?? JSON.stringify(id);
}

function printReport(database: string, { model, collection, documents, unloadable, misfits }: CollectionReport): void {
  const verdict = unloadable === 0 ? 'loads all' : `cannot load ${unloadable}`;
  print(`${model} ${verdict} of ${counted(documents, 'document')} in "${database}.${collection}".`);
  if (misfits.length === 0) return;
  printTable([
    ['', 'path', 'found', 'documents', 'expected', 'sample ids'],
    ...misfits.map(({ path, found, count, expected, sampleIds }) => {
      return ['', path, found, String(count), expected, sampleIds.map(showId).join(', ')];
    }),
  ]);
}

async function check(flags: CheckFlags): Promise<void> {
  const models = await loadModels(flags.models);
  const roots = new Set(models.map((model) => schemaOf(model).root));
  const all: object[] = [];
  await withDatabase(flags, models, async (db) => {
    for (const schema of roots) {
      const report = await checkModel(db.client.db(db.name), schema);
      if (report.unloadable > 0) exitWithFailure();
      if (flags.json) all.push({ database: db.name, ...report });
      else printReport(db.name, report);
    }
  });
  if (flags.json) printJson(all);
}

async function pull(flags: PullFlags): Promise<void> {
  const { out, force, all, collections } = flags;
  if (out !== undefined && !force && existsSync(out)) {
    throw new TacitError('INVALID_ARGUMENT', `${out} exists. Name another file, or add --force to replace it.`);
  }
  await withDatabase(flags, [], async (db) => {
    const source = await pullModels(db.client.db(db.name), { sample: all ? undefined : flags.sample, collections });
    if (out === undefined) print(source.trimEnd());
    else {
      mkdirSync(dirname(out), { recursive: true });
      writeFileSync(out, source, { flag: force ? 'w' : 'wx' });
      tell(`Wrote ${out}.`);
    }
    if (!all)
      tell('A sample can miss rare values. `tacit models check` finds them, and --all takes them into account.');
  });
}
