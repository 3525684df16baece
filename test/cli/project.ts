import { type ChildProcess, execFile, spawn } from 'node:child_process';
import { once } from 'node:events';
import { copyFileSync, mkdirSync, mkdtempSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { afterAll, afterEach, beforeAll } from 'vitest';

const ROOT = fileURLToPath(new URL('../..', import.meta.url));
const DEPENDENCIES = ['class-transformer', 'commander', 'dotenv', 'mongodb', 'reflect-metadata', 'tinyglobby'];

function link(folder: string, name: string) {
  mkdirSync(join(folder, 'node_modules'), { recursive: true });
  symlinkSync(join(ROOT, 'node_modules', name), join(folder, 'node_modules', name), 'junction');
}

/** Builds the package for one test file, and makes users' projects that have it installed. */
export function useProjects() {
  const base = mkdtempSync(join(tmpdir(), 'tacit-projects-'));
  const installed = join(base, 'node_modules/tacit-odm');
  const children: ChildProcess[] = [];

  beforeAll(async () => {
    const tsdown = join(ROOT, 'node_modules/tsdown/dist/run.mjs');
    await promisify(execFile)(process.execPath, [tsdown, '--no-dts', '--out-dir', join(installed, 'dist')], {
      cwd: ROOT,
    });
    copyFileSync(join(ROOT, 'package.json'), join(installed, 'package.json'));
    for (const name of DEPENDENCIES) link(base, name);
  });
  afterEach(() => {
    for (const child of children.splice(0)) child.kill('SIGKILL');
  });
  afterAll(() => rmSync(base, { recursive: true, force: true, maxRetries: 10 }));

  return function project(files: Record<string, string> = {}, env: NodeJS.ProcessEnv = {}) {
    const folder = mkdtempSync(join(base, 'app-'));
    for (const [path, text] of Object.entries({ 'package.json': '{}', ...files })) {
      mkdirSync(dirname(join(folder, path)), { recursive: true });
      writeFileSync(join(folder, path), text);
    }

    function node(args: string[], extra: NodeJS.ProcessEnv = {}) {
      const clean = { ...process.env, MONGODB_URI: undefined, NODE_OPTIONS: undefined, NODE_PATH: undefined };
      const child = spawn(process.execPath, args, { cwd: folder, env: { ...clean, ...env, ...extra } });
      children.push(child);
      const seen = { stdout: '', stderr: '' };
      for (const name of ['stdout', 'stderr'] as const) {
        child[name].on('data', (chunk) => ((seen[name] += chunk), child.emit('output')));
      }
      const ended = once(child, 'close').then(([code]) => ({ code, ...seen }));
      /** Waits for the process to print this, and gives the match. */
      async function prints(pattern: RegExp) {
        for (let hasEnded = false; ;) {
          const match = pattern.exec(seen.stdout + seen.stderr);
          if (match !== null) return match[0];
          if (hasEnded) throw new Error(`It ended without printing ${pattern}:\n${seen.stdout}${seen.stderr}`);
          hasEnded = await Promise.race([once(child, 'output').then(() => false), ended.then(() => true)]);
        }
      }
      return { child, ended, prints };
    }

    const start = (args: string[], extra?: NodeJS.ProcessEnv) =>
      node([join(installed, 'dist/cli.cjs'), ...args], extra);
    return {
      folder,
      node,
      start,
      tacit: (...args: string[]) => start(args).ended,
      install: (name: string) => link(folder, name),
    };
  };
}
