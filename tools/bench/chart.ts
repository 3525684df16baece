import type { Row } from './race.js';
import { TITLES } from './report.js';

const COLOURS = {
  tacit: '#0b7a52',
  mongoose: '#c2652a',
  'mongoose-lean': '#e0a878',
  'mikro-orm': '#4a6fb5',
  papr: '#8b8f97',
} as const;
const SERIES = Object.keys(COLOURS) as (keyof typeof COLOURS)[];
const [LEFT, TOP, WIDTH, BAR, GAP] = [230, 70, 800, 11, 12];
/** Longer bars are cut off here, and keep their number. */
const LONGEST = 3.5;
const UNIT = (WIDTH - LEFT - 50) / LONGEST;

/** Bars of each library's time as a ratio to the driver's, for the headline tasks. */
export function chart(rows: readonly Row[]): string {
  const parts: string[] = [];
  let y = TOP;
  for (const { name, scores } of rows.filter(({ isHeadline }) => isHeadline)) {
    const bars = SERIES.flatMap((library) => (scores[library] ? { library, ratio: scores[library].ratio } : []));
    parts.push(`<text x="${LEFT - 10}" y="${y + (bars.length * BAR) / 2 + 4}" text-anchor="end">${name}</text>`);
    for (const { library, ratio } of bars) {
      const width = Math.round(Math.min(ratio, LONGEST) * UNIT);
      parts.push(
        `<rect x="${LEFT}" y="${y}" width="${width}" height="${BAR - 2}" fill="${COLOURS[library]}"/>`,
        `<text x="${LEFT + width + 5}" y="${y + BAR - 2}" font-size="10">${ratio.toFixed(2)}</text>`,
      );
      y += BAR;
    }
    y += GAP;
  }
  const legend = SERIES.map((library, index) => {
    const x = LEFT + index * 110;
    return `<rect x="${x}" y="34" width="10" height="10" fill="${COLOURS[library]}"/><text x="${x + 15}" y="43">${TITLES[library]}</text>`;
  });
  const driver = Math.round(LEFT + UNIT);
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 ${WIDTH} ${y}" font-family="sans-serif" font-size="12" fill="#222">`,
    '<rect width="100%" height="100%" fill="#fff"/>',
    `<text x="${LEFT}" y="20" font-size="14" font-weight="bold">Time as a ratio to the bare driver (shorter is better)</text>`,
    ...legend,
    `<line x1="${driver}" x2="${driver}" y1="${TOP - 4}" y2="${y - GAP}" stroke="#bbb" stroke-dasharray="3 3"/>`,
    `<text x="${driver}" y="${TOP - 8}" text-anchor="middle" font-size="10">driver</text>`,
    ...parts,
    '</svg>\n',
  ].join('\n');
}
