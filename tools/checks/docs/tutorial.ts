import assert from 'node:assert/strict';
import { type ChildProcess, spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdir, writeFile } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { createInterface } from 'node:readline';
import { run } from '../support/run.js';
import type { Block } from './pages.js';

const CLONE = 'git+file:///path/to/clone';
const DEFAULT_HOST = '127.0.0.1:27017';

/** A reader's shell, which has no server in its environment. */
const ENV = {
  MONGODB_URI: undefined,
  TSX_TSCONFIG_PATH: undefined,
  npm_config_prefer_offline: 'true',
  npm_config_audit: 'false',
  npm_config_fund: 'false',
};

/** The count in the summary of `node --test`. */
export function testsPassed(output: string): number {
  return Number(/^\S+ pass (\d+)$/m.exec(output)?.[1] ?? 0);
}

/**
 * Does what a page tells its reader to do, with two changes. The packed package stands in for the clone, and the server
 * takes a free port, since the default one may belong to a database that matters.
 */
export class Tutorial {
  uri: string | undefined;
  #server: ChildProcess | undefined;
  readonly #folder: string;
  readonly #tarball: string;

  constructor(folder: string, tarball: string) {
    this.#folder = folder;
    this.#tarball = tarball;
  }

  async follow(blocks: readonly Block[]): Promise<void> {
    await mkdir(this.#folder);
    let output = '';
    for (const { line, language, lines, saveAs } of blocks) {
      const text = `${lines.join('\n')}\n`;
      if (saveAs !== undefined) await this.#save(saveAs, text);
      else if (language === 'text') assert.ok(output.endsWith(text), `Line ${line} differs from:\n${output}`);
      else if (language !== 'sh') assert.fail(`The block at line ${line} is no file, command or output.`);
      else if (text === 'npx tacit dev\n') await this.#startServer();
      else output = await run(this.#folder, ['sh', '-ec', text.replace(CLONE, `'${this.#tarball}'`)], ENV);
    }
    const tests = blocks.flatMap(({ lines }) => lines).filter((line) => line.startsWith('test('));
    assert.ok(tests.length > 0 && testsPassed(output) === tests.length, `The page must end with its tests:\n${output}`);
  }

  async close(): Promise<void> {
    const server = this.#server;
    if (server?.kill('SIGINT')) await once(server, 'exit');
  }

  async #save(name: string, text: string): Promise<void> {
    const path = join(this.#folder, name);
    await mkdir(dirname(path), { recursive: true });
    await writeFile(
      path,
      text.replace(DEFAULT_HOST, () => new URL(this.uri ?? assert.fail(`${name} comes before the server.`)).host),
    );
  }

  async #startServer(): Promise<void> {
    const server = spawn(join(this.#folder, 'node_modules/.bin/tacit'), ['dev', '--port', '0'], {
      cwd: this.#folder,
      env: { ...process.env, ...ENV },
      stdio: ['ignore', 'pipe', 'pipe'],
    });
    this.#server = server;
    let stderr = '';
    server.stderr.setEncoding('utf8').on('data', (text: string) => (stderr += text));
    await once(server, 'spawn');
    for await (const line of createInterface(server.stdout)) {
      this.uri = line;
      return;
    }
    assert.fail(`tacit dev printed no URI:\n${stderr}`);
  }
}
