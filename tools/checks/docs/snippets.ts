import ts from 'typescript';

/** A module made of the code in a file. Its other lines are blank, so a line number means the same in both. */
export interface Snippet {
  readonly file: string;
  readonly code: string;
  readonly usesPrelude: boolean;
}

interface Block {
  readonly line: number;
  readonly lines: string[];
}

/** All the TypeScript blocks of a Markdown page, as one module. */
export function pageSnippets(file: string, text: string): Snippet[] {
  const blocks = typeScriptBlocks(text.split(/\r?\n/));
  return blocks.length === 0 ? [] : [{ file, code: inPlace(blocks), usesPrelude: false }];
}

/** Each `@example` in the doc comments of a source file, as a module of its own. */
export function exampleSnippets(file: string, text: string): Snippet[] {
  const snippets: Snippet[] = [];
  for (const comment of text.matchAll(/^[ \t]*\/\*\*[^]*?\*\//gm)) {
    const before = text.slice(0, comment.index).split('\n').length - 1;
    const lines = comment[0].split(/\r?\n/).map((line) => line.replace(/^\s*(\/\*\*|\*(?!\/)) ?/, ''));
    const starts = lines.flatMap((line, index) => (/^@example\b/.test(line) ? [index] : []));
    for (const [index, start] of starts.entries()) {
      const blocks = typeScriptBlocks(lines.slice(start, starts[index + 1]), before + start);
      if (blocks.length === 0) throw new Error(`${file}:${before + start + 1}: this @example has no \`\`\`ts block`);
      snippets.push({ file, code: inPlace(blocks), usesPrelude: true });
    }
  }
  return snippets;
}

/** The names that a module declares or imports at its top level. */
export function declaredNames(code: string): Set<string> {
  const names = new Set<string>();
  const visit = (node: ts.Node): void => {
    const { name } = node as { name?: ts.Node };
    if (name === undefined) {
      if (HOLDS_DECLARATIONS.has(node.kind)) ts.forEachChild(node, visit);
    } else if (ts.isIdentifier(name)) names.add(name.text);
    else visit(name);
    if (ts.isImportClause(node) && node.namedBindings) visit(node.namedBindings);
  };
  visit(ts.createSourceFile('example.ts', code, ts.ScriptTarget.Latest));
  return names;
}

const HOLDS_DECLARATIONS = new Set([
  ts.SyntaxKind.SourceFile,
  ts.SyntaxKind.VariableStatement,
  ts.SyntaxKind.VariableDeclarationList,
  ts.SyntaxKind.ObjectBindingPattern,
  ts.SyntaxKind.ArrayBindingPattern,
  ts.SyntaxKind.ImportDeclaration,
  ts.SyntaxKind.NamedImports,
]);

function typeScriptBlocks(lines: readonly string[], offset = 0): Block[] {
  const blocks: Block[] = [];
  let open: { fence: string; lines: string[] } | undefined;
  for (const [index, line] of lines.entries()) {
    const [, fence = '', language = ''] = /^\s*(`{3,})\s*(\S*)/.exec(line) ?? [];
    if (open && fence.startsWith(open.fence) && language === '') open = undefined;
    else if (open) open.lines.push(line);
    else if (fence) {
      open = { fence, lines: [] };
      if (language === 'ts' || language === 'typescript') blocks.push({ line: offset + index + 1, lines: open.lines });
    }
  }
  return blocks;
}

function inPlace(blocks: readonly Block[]): string {
  const lines: string[] = [];
  for (const block of blocks) lines.push(...Array<string>(block.line - lines.length).fill(''), ...block.lines);
  return lines.join('\n');
}
