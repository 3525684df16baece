// The variable carries `--smoke` to every process of the run.
if (process.argv.includes('--smoke')) process.env.TACIT_BENCH_SMOKE = '1';

export const isSmoke = (): boolean => process.env.TACIT_BENCH_SMOKE !== undefined;

/** An amount of work. A smoke run only shows that everything runs, so it takes the small amount. */
export function sized(full: number, smoke: number): number {
  return isSmoke() ? smoke : full;
}

/** The fewest samples behind any figure. */
export const SAMPLES = sized(5, 1);
