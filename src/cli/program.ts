import { createRequire } from 'node:module';
import { inspect } from 'node:util';
import { Command, CommanderError } from 'commander';
import { isDriverError, messageOf, TacitError } from '../errors/index.js';
import { addDev } from './dev.js';
import { addDoctor } from './doctor.js';
import { loadEnvironment } from './environment.js';
import { addIndexes } from './indexes.js';
import { addMigrate } from './migrate.js';
import { addModels } from './model-commands.js';
import { examples } from './options.js';
import { EXIT, tell, withoutPasswords } from './terminal.js';

function createProgram(): Command {
  const { version } = createRequire(import.meta.url)('tacit-odm/package.json') as { version: string };
  const program = new Command('tacit')
    .description('Run a local MongoDB replica set, check a deployment, and keep its indexes and data up to date.')
    .version(version)
    .option('--verbose', "show an error's stack and causes")
    .option('--env-file <path>', 'read variables such as MONGODB_URI from this file (default: .env)')
    .hook('preSubcommand', (root) => loadEnvironment(root.opts<{ envFile?: string }>().envFile))
    .configureHelp({ showGlobalOptions: true })
    .configureOutput({ outputError: (text, write) => write(withoutPasswords(text)) })
    .showHelpAfterError('Add --help for the options and examples.')
    .exitOverride()
    .addHelpText(
      'after',
      examples(
        [
          'tacit dev',
          'tacit doctor --uri mongodb://localhost/shop',
          'tacit indexes diff --models src/models.ts',
          'tacit migrate up',
        ],
        'Exit codes: 0 fine, 1 a failure or differences, 2 wrong usage.',
      ),
    );
  for (const add of [addDev, addDoctor, addIndexes, addModels, addMigrate]) add(program);
  return program;
}

/** Ours, the server's and the file system's errors say all that there is to say in their message. */
function isExpected(error: unknown): boolean {
  return (
    error instanceof TacitError || isDriverError(error, 'MongoError') || (error instanceof Error && 'syscall' in error)
  );
}

/** Runs one command line, and gives its exit code. */
export async function run(argv: readonly string[]): Promise<number> {
  const program = createProgram();
  try {
    await program.parseAsync(argv);
    return Number(process.exitCode ?? EXIT.fine);
  } catch (error) {
    if (error instanceof CommanderError) return error.exitCode === 0 ? EXIT.fine : EXIT.usage;
    const isBrief = isExpected(error) && program.opts<{ verbose?: true }>().verbose !== true;
    tell(`error: ${isBrief ? messageOf(error) : inspect(error)}`);
    const hasMore = error instanceof TacitError && error.code === 'MIGRATION_FAILED' && error.cause !== undefined;
    if (isBrief && hasMore) tell('Add --verbose to see where.');
    return EXIT.failure;
  }
}
