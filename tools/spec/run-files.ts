import { readdirSync, readFileSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { Deployment } from './deployment.js';
import { DIFFERENCES } from './differences.js';
import { show, SpecFailure } from './failure.js';
import * as format from './format.js';
import { TestRun } from './test-run.js';
import { type Fields, isDocument, parseExtendedJson } from './values.js';

export interface Verdict {
  readonly status: 'passed' | 'failed' | 'skipped';
  readonly path: string;
  /** Undefined if the whole file could not be read. */
  readonly test?: string;
  readonly reason?: string;
}

type Outcome = Pick<Verdict, 'status' | 'reason'>;

function failed(error: unknown): Outcome {
  return { status: 'failed', reason: error instanceof SpecFailure ? error.message : show(error) };
}

/** The JSON files among `paths` and in their folders, at any depth. */
export function findFiles(paths: readonly string[]): string[] {
  const inside = (folder: string): string[] =>
    readdirSync(folder, { recursive: true, encoding: 'utf8' })
      .map((name) => join(folder, name))
      .filter((path) => path.endsWith('.json') && statSync(path).isFile())
      .sort();
  return [...new Set(paths.flatMap((path) => (statSync(path).isDirectory() ? inside(path) : join(path))))];
}

/** Undefined for JSON that is not a unified test file. */
function read(path: string): format.TestFile | undefined {
  const text = readFileSync(path, 'utf8');
  const json: unknown = JSON.parse(text);
  if (!isDocument(json) || !('schemaVersion' in json) || !('tests' in json)) return undefined;
  return format.parse(format.file, parseExtendedJson(text), 'file');
}

async function runTest(deployment: Deployment, file: format.TestFile, test: Fields): Promise<Outcome> {
  try {
    const requirements = format.parse(format.requirements, test.runOnRequirements, 'runOnRequirements');
    const unmet = deployment.unmet(file.runOnRequirements) ?? deployment.unmet(requirements);
    if (unmet !== undefined) return { status: 'skipped', reason: unmet };
    if (typeof test.skipReason === 'string') return { status: 'skipped', reason: `the file says: ${test.skipReason}` };
    await new TestRun(deployment).run(file, format.parse(format.test, test, 'test'));
    return { status: 'passed' };
  } catch (error) {
    const outcome = failed(error);
    const known = DIFFERENCES.find((entry) => entry.file === file.description && entry.test === test.description);
    if (!known?.failsWith.test(outcome.reason ?? '')) return outcome;
    return { status: 'skipped', reason: `deliberate difference: ${known.reason}` };
  }
}

/** Runs every test of `files`, one at a time, since a fail point acts on the whole server. */
export async function* runFiles(uri: string, files: readonly string[]): AsyncGenerator<Verdict> {
  const deployment = await Deployment.connect(uri);
  try {
    for (const path of files) {
      let file: format.TestFile | undefined;
      try {
        file = read(path);
      } catch (error) {
        yield { path, ...failed(error) };
      }
      if (file === undefined) continue;
      for (const test of file.tests) {
        yield { path, test: String(test.description), ...(await runTest(deployment, file, test)) };
      }
    }
  } finally {
    await deployment.client.close();
  }
}
