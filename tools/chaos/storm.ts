import type { Cluster } from './cluster.js';
import type { Crew } from './crew.js';
import { diceFor } from './dice.js';
import { waitFor } from './wait.js';

/** A step-down can end with the same primary, so a few more tries than failovers are allowed. */
const TRIES = 3;
const FAILOVERS = [
  { by: 'killPrimary', told: 'killed the primary' },
  { by: 'freezePrimary', told: 'froze the primary' },
  { by: 'stepDown', told: 'the primary stepped down' },
] as const;

export interface Storm {
  readonly cluster: Cluster;
  /** The first crew runs the jobs. Clients of all crews are killed. */
  readonly crews: readonly [Crew, ...Crew[]];
  readonly jobs: number;
  readonly failovers: number;
  readonly seed: number;
}

/**
 * Runs the jobs in slices, with one fault in each: so however fast the machine is, the work cannot end before the
 * faults do. Gives the number of failovers that were seen.
 */
export async function weather({ cluster, crews, jobs, failovers, seed }: Storm): Promise<number> {
  const dice = diceFor(seed, 'storm');
  const [lead] = crews;
  const faults = Array.from({ length: failovers }, (_, round) => [
    ...(round % 2 === 0 ? crews : []),
    FAILOVERS[round % FAILOVERS.length] as (typeof FAILOVERS)[number],
  ]).flat();
  const edge = (slice: number): number => Math.round((jobs * slice) / faults.length);
  const areReady = (): boolean => crews.every((crew) => crew.progress().isReady);
  const start = performance.now();
  let seen = 0;

  for (const [slice, fault] of faults.entries()) {
    await waitFor('the clients to connect', areReady);
    await waitFor('the clients to catch up', () => lead.progress().next >= edge(slice));
    let primary = await cluster.healthy();
    lead.allow(edge(slice + 1));
    const moment = edge(slice) + ((edge(slice + 1) - edge(slice)) * (20 + dice(30))) / 100;
    await waitFor(`job ${Math.ceil(moment)}`, () => lead.progress().furthest >= moment, 2);
    const { furthest, running } = lead.progress();
    const when = `  ${((performance.now() - start) / 1000).toFixed(1)} s, job ${furthest}, ${running} running:`;

    if ('role' in fault) {
      await fault.killOne(dice(1000));
      console.log(`${when} killed a ${fault.role}`);
      continue;
    }
    for (let tries = 0; tries < TRIES; tries++, primary = await cluster.healthy()) {
      if (!(await cluster[fault.by](primary))) continue;
      console.log(`${when} ${fault.told}`);
      seen++;
      break;
    }
  }

  await waitFor('the last job', () => {
    const { next, running } = lead.progress();
    return next >= jobs && running === 0;
  });
  await cluster.healthy();
  return seen;
}
