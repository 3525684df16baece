import { existsSync } from 'node:fs';
import { mkdir, readdir, readFile, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { InvalidArgumentError } from 'commander';

export interface NewMigrationFlags {
  dir: string;
  language?: 'ts' | 'js';
  transaction: boolean;
}

const MAX_NAME_LENGTH = 80;

/** A name that is safe in a path. */
export function slugOf(name: string): string {
  const words = name.replace(/(\p{Ll})(\p{Lu})/gu, '$1 $2').match(/[\p{L}\p{N}]+/gu) ?? [];
  const slug = words.join('-').toLowerCase();
  if (slug !== '' && slug.length <= MAX_NAME_LENGTH) return slug;
  throw new InvalidArgumentError(`Use a few words, of up to ${MAX_NAME_LENGTH} characters, such as add-currency.`);
}

/** Writes the file, and gives its path. */
export async function createMigration(
  slug: string,
  { dir, language, transaction }: NewMigrationFlags,
): Promise<string> {
  await mkdir(dir, { recursive: true });
  const others = await readdir(dir);
  // After every other, though that was made in the same second or by a clock that is ahead.
  const now = Number(new Date().toISOString().replace(/\D/g, '').slice(0, 14));
  const stamp = Math.max(now, ...others.map((name) => Number(/^\d{14}(?!\d)/.exec(name)?.[0] ?? 0) + 1));
  const isTyped = language === undefined ? existsSync('tsconfig.json') : language === 'ts';
  const extension = isTyped ? 'ts' : (await isModulePackage()) ? 'mjs' : 'cjs';
  const path = join(dir, `${stamp}-${slug}.${extension}`);
  await writeFile(path, template(extension, transaction), { flag: 'wx' });
  return path;
}

function isModulePackage(): Promise<boolean> {
  return readFile('package.json', 'utf8')
    .then((text) => (JSON.parse(text) as { type?: unknown }).type === 'module')
    .catch(() => false);
}

function template(extension: 'ts' | 'mjs' | 'cjs', transaction: boolean): string {
  const typeHint = "/** @param {import('tacit-odm').Database} db */";
  const declare = (name: string, hint: string): string =>
    ({
      ts: `export async function ${name}(db: Database): Promise<void> {\n  // ${hint}\n}\n`,
      mjs: `${typeHint}\nexport async function ${name}(db) {\n  // ${hint}\n}\n`,
      cjs: `${typeHint}\nexports.${name} = async (db) => {\n  // ${hint}\n};\n`,
    })[extension];
  const optOut =
    '// If it is interrupted it runs again from its start, so make each step safe to repeat.\n' +
    `${extension === 'cjs' ? 'exports.' : 'export const '}transaction = false;\n`;
  return [
    ...(extension === 'ts' ? ["import type { Database } from 'tacit-odm';\n"] : []),
    ...(transaction ? [] : [optOut]),
    declare('up', "await db.collection('accounts').updateMany({ currency: null }, { $set: { currency: 'EUR' } });"),
    declare('down', 'Undo `up` here, or delete this function if that cannot be done.'),
  ].join('\n');
}
