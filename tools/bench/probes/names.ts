export const PROBE_NAMES = ['context', 'memory', 'growth', 'files', 'gigabyte', 'outbox'] as const;
export type ProbeName = (typeof PROBE_NAMES)[number];
