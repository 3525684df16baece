import { LIBRARIES, type LibraryName } from './libraries/library.js';
import type { Finding } from './probes/probe.js';
import type { Row, Score } from './race.js';

export const TITLES: Record<LibraryName, string> = {
  driver: 'Driver',
  'driver-als': 'Driver + ALS',
  tacit: 'Tacit',
  mongoose: 'Mongoose',
  'mongoose-lean': 'Mongoose lean',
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

/** What one run has measured. */
export interface Results {
  readonly rows: readonly Row[];
  /** The headline tasks again, on the newest Node. */
  readonly newest: { readonly version: string; readonly rows: readonly Row[] };
  readonly findings: readonly Finding[];
}

type Cell = (score: Score, isBaseline: boolean) => string;

const time: Cell = ({ wallMS, ratio, spread }, isBaseline) =>
  isBaseline ? duration(wallMS) : `${ratio.toFixed(2)} ± ${spread.toFixed(2)}`;

const cpu: Cell = ({ cpuMS, cpuRatio }, isBaseline) => (isBaseline ? duration(cpuMS) : cpuRatio.toFixed(2));

const latency: Cell = ({ contention }, isBaseline) => {
  const { p99MS = NaN, p99Ratio = NaN, attempts = NaN } = contention ?? {};
  return `${duration(p99MS)}${isBaseline ? '' : ` (${p99Ratio.toFixed(2)})`}; ${attempts.toFixed(2)}`;
};

const nameOf = ({ name, isVariant }: Row): string => (isVariant ? `…${name}` : name);

function scoreLines(rows: readonly Row[], cell: Cell): string[][] {
  const libraries = LIBRARIES.filter((library) => rows.some(({ scores }) => scores[library]));
  const line = (row: Row): string[] => [
    nameOf(row),
    ...libraries.map((library) => {
      const score = row.scores[library];
      return score ? cell(score, library === 'driver' && !row.isVariant) : '';
    }),
    String(Math.max(...Object.values(row.scores).map(({ samples }) => samples))),
  ];
  return [['Work', ...libraries.map((library) => TITLES[library]), 'Rounds'], ...rows.map(line)];
}

function sections(all: readonly [title: string, lines: string[][]][]): string {
  return all
    .filter(([, lines]) => lines.length > 1)
    .map(([title, lines]) => `### ${title}\n\n${table(lines)}`)
    .join('\n\n');
}

/** The figures, as the manual shows them. */
export function tables({ rows, newest, findings }: Results): string {
  const contended = rows.filter(({ scores }) => scores.tacit?.contention);
  return sections([
    ["Time: the driver's for one operation, and the others' ratios to it", scoreLines(rows, time)],
    ['Client CPU, in the same way', scoreLines(rows, cpu)],
    [`Time on Node ${newest.version}`, scoreLines(newest.rows, time)],
    [
      "Under contention: p99 latency (its ratio to the driver's); attempts for one transaction",
      scoreLines(contended, latency),
    ],
    [
      'Context, memory, growth, files and outbox',
      [['What', 'Measured'], ...findings.map(({ name, measured }) => [name, measured])],
    ],
  ]);
}

/** The figures against their targets, for those who work on Tacit. */
export function verdicts({ rows, newest, findings }: Results): string {
  const verdict = (isMet: boolean | undefined): string => (isMet ? 'met' : 'MISSED');
  const ofRows = (all: readonly Row[]): string[][] =>
    all.flatMap((row) => {
      const ratio = row.scores.tacit?.ratio.toFixed(2);
      if (row.target === undefined || ratio === undefined) return [];
      return [[nameOf(row), ratio, `≤ ${row.target}`, verdict(Number(ratio) <= row.target)]];
    });
  const ofFindings = findings.flatMap(({ name, measured, target, isMet }) =>
    target === undefined ? [] : [[name, measured, target, verdict(isMet)]],
  );
  const head = ['What', 'Measured', 'Target', 'Verdict'];
  return sections([
    ['Targets', [head, ...ofRows(rows), ...ofFindings]],
    [`Targets on Node ${newest.version}`, [head, ...ofRows(newest.rows)]],
  ]);
}
