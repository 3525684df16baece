import { type Command, InvalidArgumentError, Option } from 'commander';
import { reserveStdout } from './terminal.js';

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
      command.error(
        'error: no server is named. Pass --uri, or set MONGODB_URI, which may be in .env; `tacit dev` runs a local one.',
      );
    });
}

export interface JsonFlags {
  json?: true;
}

export function addJsonOption(command: Command): Command {
  return command.option('--json', 'print the result as JSON').hook('preAction', () => {
    if (command.opts<JsonFlags>().json) reserveStdout();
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
