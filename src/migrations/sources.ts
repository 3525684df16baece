import { readdir } from 'node:fs/promises';
import { join, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';
import { messageOf, TacitError } from '../errors/index.js';
import { invalidArgument } from '../query/index.js';
import { checkDefaults } from '../transaction/index.js';
import { loadModule } from './load-module.js';
import type { Migration } from './migration.js';

/** A migration whose file is read only if it is to run. */
export interface Source<Db> {
  readonly name: string;
  load(): Promise<Migration<Db>>;
}

const SCRIPT = /\.[cm]?[jt]s$/;
const TYPES_OR_TESTS = /\.(d|test|spec)\.[cm]?[jt]s$/;

/** Whether a file holds a program's own code, and not its type declarations or tests. */
export function isSourceFile(name: string): boolean {
  return SCRIPT.test(name) && !TYPES_OR_TESTS.test(name);
}

/** In the order in which they apply. */
export async function listSources<Db>(from: string | URL | readonly Migration<Db>[]): Promise<Source<Db>[]> {
  const sources = Array.isArray(from) ? from.map(listed<Db>) : await inFolder<Db>(from as string | URL);
  const names = new Set<string>();
  for (const { name } of sources) {
    if (names.has(name)) throw invalidArgument(`Two migrations are named "${name}". Remove or rename one.`);
    names.add(name);
  }
  return sources;
}

function listed<Db>(migration: Migration<Db> | undefined, index: number): Source<Db> {
  const name = migration?.name;
  if (typeof name !== 'string' || name === '') {
    throw invalidArgument(`The migration at index ${index} has no name. Write each as { name, up, down }.`);
  }
  const whole = checked<Db>(name, migration as object);
  return { name, load: () => Promise.resolve(whole) };
}

async function inFolder<Db>(location: string | URL): Promise<Source<Db>[]> {
  const folder = typeof location === 'string' ? resolve(location) : fileURLToPath(location);
  const entries = await readdir(folder, { withFileTypes: true }).catch((error: unknown) => {
    const why = (error as { code?: unknown }).code === 'ENOENT' ? 'it does not exist' : messageOf(error);
    throw invalidArgument(
      `Cannot read the folder of migrations ${folder}: ${why}. Name the right one, or begin it with ` +
        '`npx tacit migrate create <name>`.',
    );
  });
  // Numeric, so that 10-x follows 9-y. The locale is fixed, so that every machine agrees.
  const collator = new Intl.Collator('en', { numeric: true });
  return entries
    .filter((entry) => !entry.isDirectory() && isSourceFile(entry.name) && !/^[._]/.test(entry.name))
    .map((entry) => {
      const name = entry.name.replace(SCRIPT, '');
      return { name, load: () => loadFile<Db>(name, join(folder, entry.name)) };
    })
    .sort((a, b) => collator.compare(a.name, b.name));
}

async function loadFile<Db>(name: string, path: string): Promise<Migration<Db>> {
  const exported = await loadModule(path).catch((cause: unknown) => {
    if (cause instanceof TacitError && cause.code === 'MISSING_DEPENDENCY') throw cause;
    const message = `Migration "${name}" cannot be loaded: ${messageOf(cause)}\nThis run changed nothing. Mend ${path}.`;
    throw new TacitError('MIGRATION_FAILED', message, { cause });
  });
  const { default: inner } = exported;
  const members: object = typeof inner === 'object' && inner !== null && 'up' in inner ? inner : exported;
  return checked(name, members);
}

function checked<Db>(name: string, members: Partial<Migration<Db>>): Migration<Db> {
  const { up, down, transaction = true } = members;
  if (typeof up !== 'function' || (down !== undefined && typeof down !== 'function')) {
    throw invalidArgument(
      `Migration "${name}" must have a function up(db), and may have a function down(db). ` +
        'Start the name of a file that is no migration with "_".',
    );
  }
  // Taken for an unknown export, this near miss would leave the migration in a transaction.
  if ('transactional' in members)
    throw invalidArgument(`Migration "${name}" has "transactional". Name it "transaction".`);
  if (typeof transaction !== 'boolean') checkDefaults(`the transaction of migration "${name}"`, transaction);
  return { name, up: up.bind(members), down: down?.bind(members), transaction };
}
