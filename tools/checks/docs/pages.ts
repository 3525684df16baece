import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { ROOT } from '../support/run.js';

/** A fenced block of Markdown. */
export interface Block {
  /** The number of the line that opens the block. */
  readonly line: number;
  readonly language: string;
  readonly lines: string[];
  /** The file that the reader is told to save the block as. */
  readonly saveAs: string | undefined;
}

/** The Markdown files at the root and under docs/, by their paths from the root. */
export function manualPages(): string[] {
  const docs = readdirSync(join(ROOT, 'docs'), { recursive: true, encoding: 'utf8' });
  return [...readdirSync(ROOT), ...docs.map((name) => `docs/${name}`)].filter((name) => name.endsWith('.md')).sort();
}

/** `offset` is how many lines of the file come before `lines`. */
export function codeBlocks(lines: readonly string[], offset = 0): Block[] {
  const blocks: Block[] = [];
  let open: { fence: string; lines: string[] } | undefined;
  for (const [index, line] of lines.entries()) {
    const [, fence = '', language = ''] = /^\s*(`{3,})\s*(\S*)/.exec(line) ?? [];
    if (open && fence.startsWith(open.fence) && language === '') open = undefined;
    else if (open) open.lines.push(line);
    else if (fence) {
      open = { fence, lines: [] };
      const saveAs = /save this as `([\w./]+)`:$/i.exec(lines[index - 2] ?? '')?.[1];
      blocks.push({ line: offset + index + 1, language, lines: open.lines, saveAs });
    }
  }
  return blocks;
}
