import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

export const ROOT = fileURLToPath(new URL('../../..', import.meta.url));

const TIMEOUT_MS = 600_000;

/** The path of a command that one of the checkout's dependencies provides. */
export function bin(name: string): string {
  return join(ROOT, 'node_modules', '.bin', name);
}

/** Runs a command, and gives what it printed on stdout. If it fails, the error holds all that it printed. */
export async function run(cwd: string, [command, ...args]: string[], env: NodeJS.ProcessEnv = {}): Promise<string> {
  const child = spawn(command ?? '', args, {
    cwd,
    // tsx passes the checkout's tsconfig on to children, and with it the aliases that point into src.
    env: { ...process.env, TSX_TSCONFIG_PATH: undefined, ...env },
    stdio: ['ignore', 'pipe', 'pipe'],
    // The `timeout` option would hold this process open after a command that cannot be found.
    signal: AbortSignal.timeout(TIMEOUT_MS),
  });
  let stdout = '';
  let stderr = '';
  child.stdout.setEncoding('utf8').on('data', (text: string) => (stdout += text));
  child.stderr.setEncoding('utf8').on('data', (text: string) => (stderr += text));
  await once(child, 'close');
  if (child.exitCode === 0) return stdout;
  throw new Error(`${command} ${args.join(' ')} ended with ${child.exitCode ?? child.signalCode}\n${stdout}${stderr}`);
}

/** Reports one named check. A failure sets the exit code, and lets the other checks run. */
export async function check(name: string, work: () => Promise<unknown>): Promise<void> {
  const start = performance.now();
  try {
    await work();
    console.log(`ok    ${name} (${((performance.now() - start) / 1000).toFixed(1)} s)`);
  } catch (error) {
    process.exitCode = 1;
    console.log(`FAIL  ${name}\n${(error as Error).message.replace(/^/gm, '      ')}`);
  }
}

/** Ends a check that collects its problems. */
export function report(problems: readonly string[], subject: string): void {
  for (const problem of problems) console.log(problem);
  console.log(problems.length === 0 ? `ok    ${subject}` : `FAIL  ${subject}: ${problems.length} to mend`);
  if (problems.length > 0) process.exitCode = 1;
}
