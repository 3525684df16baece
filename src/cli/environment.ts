import { readFileSync, statSync } from 'node:fs';
import { parse } from 'dotenv';
import { messageOf, TacitError } from '../errors/index.js';

const USUAL_FILE = '.env';

/** Adds the variables of `path`, or else of `.env`, to the environment. A variable that is already set keeps its value. */
export function loadEnvironment(path: string | undefined): void {
  // Python's virtual environments are often folders of that name.
  if (path === undefined && statSync(USUAL_FILE, { throwIfNoEntry: false })?.isDirectory() !== false) return;
  // Node's own parser takes an indented comment for a part of the next name.
  for (const [name, value] of Object.entries(parse(textOf(path ?? USUAL_FILE)))) process.env[name] ??= value;
}

/** Windows PowerShell saves UTF-16. The decoder drops the byte-order mark. */
function textOf(path: string): string {
  try {
    const bytes = readFileSync(path);
    return new TextDecoder(bytes[0] === 0xff && bytes[1] === 0xfe ? 'utf-16le' : 'utf-8').decode(bytes);
  } catch (cause) {
    const message = `Cannot read ${path}: ${messageOf(cause)}. Name a readable file with --env-file.`;
    throw new TacitError('INVALID_ARGUMENT', message, { cause });
  }
}
