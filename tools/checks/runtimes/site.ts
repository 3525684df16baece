import assert from 'node:assert/strict';
import { randomUUID } from 'node:crypto';
import { mkdir, readFile, writeFile } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { install } from '../support/project.js';
import { ROOT, run } from '../support/run.js';

/** No tool may report home or look for updates. */
const QUIET = { NEXT_TELEMETRY_DISABLED: '1', DO_NOT_TRACK: '1', DENO_NO_UPDATE_CHECK: '1', NO_COLOR: '1' };

export const WORKS = 'The scenario passed, and the manual form works.';
export const REFUSES = 'The scenario passed, and the manual form is refused.';

/** What the checks share: a folder, the packed package and a server. */
export interface Stage {
  readonly folder: string;
  readonly tarball: string;
  readonly uri: string;
}

export function program(name: 'scenario' | 'features' | 'mongoose'): Promise<string> {
  return readFile(join(import.meta.dirname, 'programs', `${name}.ts`), 'utf8');
}

/** The code blocks in `language` under one heading of a page of the manual. */
export async function blocksOf(page: string, heading: string, language: string): Promise<string> {
  const sections = (await readFile(join(ROOT, page), 'utf8')).split(/^#+ /m);
  const section = sections.find((text) => text.startsWith(`${heading}\n`)) ?? '';
  const blocks = [...section.matchAll(new RegExp(`^\`\`\`${language}\n([^]*?)^\`\`\`$`, 'gm'))];
  assert.ok(blocks.length > 0, `${page} has no ${language} block under "${heading}".`);
  return blocks.map((block) => block[1]).join('\n');
}

/** A user's project with the package installed, and a database of its own. */
export class Site {
  readonly folder: string;
  readonly env: NodeJS.ProcessEnv;

  private constructor({ folder, uri }: Stage) {
    const name = `site_${randomUUID().slice(0, 8)}`;
    const url = new URL(uri);
    url.pathname = name;
    url.searchParams.set('appName', name);
    this.folder = join(folder, name);
    this.env = { ...QUIET, MONGODB_URI: url.href, DENO_DIR: join(this.folder, '.deno') };
  }

  static async with(stage: Stage, packages: string[]): Promise<Site> {
    const site = new Site(stage);
    await install(site.folder, [stage.tarball, ...packages]);
    await site.write({
      'scenario.ts': await program('scenario'),
      'main.ts': "import { main } from './scenario.ts';\nmain().then(console.log);\n",
    });
    return site;
  }

  async write(files: Record<string, string | object>): Promise<void> {
    for (const [path, content] of Object.entries(files)) {
      await mkdir(dirname(join(this.folder, path)), { recursive: true });
      await writeFile(join(this.folder, path), typeof content === 'string' ? content : JSON.stringify(content));
    }
  }

  bin(name: string): string {
    return join(this.folder, 'node_modules/.bin', name);
  }

  run(...command: string[]): Promise<string> {
    return run(this.folder, command, this.env);
  }

  /** A clean exit alone does not show that a program got to its end. */
  async expect(line: string, ...command: string[]): Promise<void> {
    const output = await this.run(...command);
    assert.ok(output.includes(line), `Expected "${line}", but the program printed:\n${output}`);
  }
}
