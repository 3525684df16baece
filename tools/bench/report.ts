import { LIBRARIES, type LibraryName } from './libraries/library.js';
import type { Finding } from './probes/probe.js';
import type { Row, Score } from './race.js';

export const TITLES: Record<LibraryName, string> = {
  driver: 'Driver',
  'driver-als': 'Driver + ALS',
  tacit: 'Tacit',
  mongoose: 'Mongoose',
  'mikro-orm': 'MikroORM',
  papr: 'Papr',
};

function table(lines: readonly (readonly string[])[]): string {
  const [head = [], ...body] = lines;
  const widths = head.map((_, column) => Math.max(3, ...lines.map((line) => line[column]?.length ?? 0)));
  const format = (line: readonly string[]): string =>
    `| ${widths.map((width, column) => (line[column] ?? '').padEnd(width)).join(' | ')} |`;
  return [head, widths.map((width) => '-'.repeat(width)), ...body].map(format).join('\n');
}

function duration(ms: number): string {
  return ms < 1 ? `${(ms * 1000).toFixed(ms < 0.1 ? 1 : 0)} µs` : `${ms.toFixed(ms < 10 ? 2 : 0)} ms`;
}

export function tables(rows: readonly Row[], findings: readonly Finding[]): string {
  const libraries = LIBRARIES.filter((library) => rows.some(({ scores }) => scores[library]));
  const head = ['Work', ...libraries.map((library) => TITLES[library])];
  const line = (row: Row, cell: (score: Score, isBaseline: boolean) => string): string[] => [
    row.isVariant ? `…${row.name}` : row.name,
    ...libraries.map((library) => {
      const score = row.scores[library];
      return score ? cell(score, library === 'driver' && !row.isVariant) : '';
    }),
  ];
  const verdict = ({ target, scores }: Row): string =>
    target === undefined ? '' : `≤ ${target}${Number(scores.tacit?.ratio.toFixed(2)) > target ? ', missed' : ''}`;
  const times = rows.map((row) => [
    ...line(row, ({ wallMS, ratio, spread }, isBaseline) =>
      isBaseline ? duration(wallMS) : `${ratio.toFixed(2)} ± ${spread.toFixed(2)}`,
    ),
    verdict(row),
  ]);
  const contended = rows
    .filter(({ scores }) => scores.tacit?.contention)
    .map((row) =>
      line(row, ({ contention }, isBaseline) => {
        const { p99MS = NaN, p99Ratio = NaN, attempts = NaN } = contention ?? {};
        return `${duration(p99MS)}${isBaseline ? '' : ` (${p99Ratio.toFixed(2)})`}; ${attempts.toFixed(2)}`;
      }),
    );
  const figures = findings.map(({ name, measured, target = '', isMet }) => [
    name,
    measured,
    isMet === false ? `${target}, missed` : target,
  ]);
  const sections: [string, string[], string[][]][] = [
    ["Time: the driver's for one operation, and the others' ratios to it", [...head, 'Target'], times],
    ['Client CPU for one operation', head, rows.map((row) => line(row, ({ cpuMS }) => duration(cpuMS)))],
    ["Under contention: p99 latency (its ratio to the driver's); attempts for one transaction", head, contended],
    ['Context, memory, growth, files and outbox', ['What', 'Measured', 'Target'], figures],
  ];
  return sections
    .filter(([, , body]) => body.length > 0)
    .map(([title, columns, body]) => `### ${title}\n\n${table([columns, ...body])}`)
    .join('\n\n');
}
