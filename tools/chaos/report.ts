import { type Entry, OUTCOMES } from './journal.js';
import { REPEAT } from './orders.js';
import type { Result } from './scenarios.js';

const EXAMPLES = 5;
const LABELS: Partial<Record<Entry['event'], string>> = {
  committed: 'acknowledged',
  rolledBack: 'rolled back',
  unknown: 'COMMIT_UNKNOWN',
  delivered: 'calls of the plain handler',
  handled: 'calls of the transactional handler',
};

function labelOf({ event, detail }: Entry): string | undefined {
  if (event === 'tally') return detail;
  if (event === 'begun') return detail === REPEAT ? 'repeated by another client' : undefined;
  return event === 'rolledBack' ? `${LABELS[event]}: ${detail}` : LABELS[event];
}

/** Prints what happened, then each check. */
export function report({ history, checks, figures }: Result): void {
  const counts = new Map(Object.entries({ ...figures, failovers: history.failovers.seen }));
  for (const label of history.entries.map(labelOf)) {
    if (label !== undefined) counts.set(label, (counts.get(label) ?? 0) + 1);
  }
  const ended = history.entries.filter(({ event }) => OUTCOMES.some((outcome) => outcome === event));
  counts.set('died with their client', history.jobs - new Set(ended.map(({ job }) => job)).size);

  console.log();
  for (const [label, count] of [...counts].sort(([a], [b]) => a.localeCompare(b))) {
    console.log(`${count.toLocaleString('en').padStart(8)}  ${label}`);
  }
  console.log();
  for (const { claim, violations } of checks) {
    const examples = violations.slice(0, EXAMPLES).map((each) => (typeof each === 'number' ? `job ${each}` : each));
    const more = violations.length > EXAMPLES ? ` and ${violations.length - EXAMPLES} more` : '';
    console.log(violations.length === 0 ? `  pass  ${claim}` : `  FAIL  ${claim}: ${examples.join(', ')}${more}`);
  }
}
