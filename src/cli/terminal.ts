import { setTimeout } from '../runtime/index.js';

export const EXIT = { fine: 0, failure: 1, usage: 2 } as const;

/** Greedy, since a password that was not percent-encoded may hold an "@". */
const PASSWORD = /(mongodb(?:\+srv)?:\/\/[^:/\s]*:).*@/g;

/** A terminal signals the whole process group, and `npx` then passes its own signal on: one Ctrl-C arrives twice. */
const ECHO_MS = 500;
let reservedWrite: typeof process.stdout.write | undefined;

function writeResult(text: string, done?: () => void): void {
  if (reservedWrite === undefined) process.stdout.write(text, done);
  else reservedWrite(text, done);
}

export function withoutPasswords(text: string): string {
  return text.replace(PASSWORD, '$1****@');
}

/** A command's result. */
export function print(line: string): void {
  writeResult(`${withoutPasswords(line)}\n`);
}

export function printJson(result: unknown): void {
  print(JSON.stringify(result, undefined, 2));
}

/** Sends what the user's modules log to stderr, so that stdout holds the result alone. */
export function reserveStdout(): void {
  reservedWrite ??= process.stdout.write.bind(process.stdout);
  process.stdout.write = process.stderr.write.bind(process.stderr);
}

/** Resolves when all that was printed has left the process. */
export async function flush(): Promise<void> {
  await new Promise<void>((resolve) => writeResult('', resolve));
  await new Promise((resolve) => process.stderr.write('', resolve));
}

/** Progress and errors, which a script that reads the result does not want. */
export function tell(line: string): void {
  process.stderr.write(`${withoutPasswords(line)}\n`);
}

export function printTable(rows: readonly (readonly string[])[]): void {
  const width = (column: number): number => Math.max(...rows.map((row) => row[column]?.length ?? 0));
  const widths = (rows[0] ?? []).map((_, column) => width(column));
  for (const row of rows)
    print(
      row
        .map((cell, column) => cell.padEnd(widths[column] ?? 0))
        .join('  ')
        .trimEnd(),
    );
}

/** For a result that is no error, yet must fail a script. */
export function exitWithFailure(): void {
  process.exitCode = EXIT.failure;
}

export function counted(count: number, noun: string): string {
  return `${count} ${noun}${count === 1 ? '' : 's'}`;
}

/** Aborts at the first Ctrl-C or SIGTERM. A second one ends the process as usual. */
export function interruption(): AbortSignal {
  const controller = new AbortController();
  const abort = (name: string): void => {
    setTimeout(() => process.off('SIGINT', abort).off('SIGTERM', abort), ECHO_MS).unref();
    controller.abort(new Error(`Stopped by ${name}.`));
  };
  process.on('SIGINT', abort).on('SIGTERM', abort);
  return controller.signal;
}
