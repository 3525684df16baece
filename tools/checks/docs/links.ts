import { existsSync, readFileSync } from 'node:fs';
import { join, posix } from 'node:path';
import { codeBlocks } from './pages.js';

/** Each link of a page to a file or a heading that does not exist, as `file:line: message`. */
export function linkProblems(root: string, page: string): string[] {
  const problems: string[] = [];
  for (const [index, line] of proseOf(root, page).entries()) {
    for (const [, link = ''] of line.replace(/`[^`]*`/g, '').matchAll(/\]\((?!\w+:)([^)\s]+)\)/g)) {
      const [path, anchor] = link.split('#');
      const target = path ? posix.join(posix.dirname(page), path) : page;
      const exists = existsSync(join(root, target)) && (anchor === undefined || anchorsOf(root, target).has(anchor));
      if (!exists) problems.push(`${page}:${index + 1}: the link to ${link} leads nowhere`);
    }
  }
  return problems;
}

/** The pages that the README does not link to, and that a reader would therefore not find. */
export function unlistedPages(root: string, pages: readonly string[]): string[] {
  const readme = readFileSync(join(root, 'README.md'), 'utf8');
  return pages
    .filter((page) => page !== 'README.md' && !readme.includes(`](${page})`))
    .map((page) => `README.md: no link leads to ${page}`);
}

/** The lines of a page, with those of its code blocks left blank. */
function proseOf(root: string, page: string): string[] {
  const lines = readFileSync(join(root, page), 'utf8').split(/\r?\n/);
  for (const block of codeBlocks(lines)) lines.fill('', block.line, block.line + block.lines.length);
  return lines;
}

/** The anchors that GitHub gives a page's headings. A repeated heading gets a number. */
function anchorsOf(root: string, page: string): Set<string> {
  const anchors = new Set<string>();
  for (const line of proseOf(root, page)) {
    const heading = /^#+ (.*)/.exec(line)?.[1];
    if (heading === undefined) continue;
    const slug = heading
      .toLowerCase()
      .replace(/[^\p{L}\p{N} _-]/gu, '')
      .replaceAll(' ', '-');
    let anchor = slug;
    for (let repeat = 1; anchors.has(anchor); repeat++) anchor = `${slug}-${repeat}`;
    anchors.add(anchor);
  }
  return anchors;
}
