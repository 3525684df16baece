const FIRST_MS = 5;
const GROWTH = 1.5;
const LONGEST_MS = 500;

/** The pause before the nth repeat, as in MongoDB's drivers: random, so that rivals fall out of step. */
export function backoffMS(repeat: number): number {
  return Math.random() * Math.min(FIRST_MS * GROWTH ** repeat, LONGEST_MS);
}
