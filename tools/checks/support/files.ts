import { readdirSync, readFileSync } from 'node:fs';
import { join, sep } from 'node:path';
import { ROOT } from './run.js';

/** The text of every TypeScript file in src, by its path inside src. */
export function readSources(): Map<string, string> {
  const src = join(ROOT, 'src');
  const files = readdirSync(src, { recursive: true, encoding: 'utf8' }).filter((file) => file.endsWith('.ts'));
  return new Map(files.sort().map((file) => [file.replaceAll(sep, '/'), readFileSync(join(src, file), 'utf8')]));
}
