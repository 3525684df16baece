import { randomInt } from 'node:crypto';
import { Command, InvalidArgumentError, Option } from 'commander';
import type { Topology } from './cluster.js';

export interface Options {
  readonly scenario: 'transfers' | 'keys' | 'outbox' | 'both' | 'all';
  readonly topology: Topology;
  readonly transfers: number;
  readonly messages: number;
  readonly failovers: number;
  readonly clients: number;
  readonly seed: number;
  readonly w: 'majority' | '1';
}

const SHORT = { transfers: 400, messages: 200, failovers: 3, clients: 2, seed: 1 };

export function whole(least: number, most: number): (text: string) => number {
  return (text) => {
    if (/^\d+$/.test(text) && Number(text) >= least && Number(text) <= most) return Number(text);
    throw new InvalidArgumentError(`Give a whole number from ${least} to ${most}.`);
  };
}

const choice = (flags: string, description: string, ...choices: string[]): Option =>
  new Option(flags, description).choices(choices).default(choices[0]);

export function parseOptions(): Options {
  return new Command('npm run chaos --')
    .description('Runs transactions on a replica set of its own while servers and clients die, then checks the data.')
    .addOption(new Option('--short', 'a small round with a fixed seed').implies(SHORT))
    .addOption(
      choice(
        '--scenario <name>',
        'what the clients do; both is transfers and outbox',
        'all',
        'transfers',
        'keys',
        'outbox',
        'both',
      ),
    )
    .addOption(choice('--topology <name>', 'two secondaries, or a secondary and an arbiter', 'pss', 'psa'))
    .option('--transfers <count>', 'transfers to attempt', whole(200, 1_000_000), 10_000)
    .option('--messages <count>', 'messages to publish on each of two topics', whole(200, 1_000_000), 5_000)
    .option('--failovers <count>', 'failovers in each scenario', whole(1, 100), 6)
    .option('--clients <count>', 'client processes', whole(1, 16), 4)
    .addOption(
      new Option('--seed <number>', 'fixes the jobs and the plan of faults')
        .argParser(whole(0, 2 ** 32))
        .default(randomInt(2 ** 31), 'random'),
    )
    .addOption(choice('--w <concern>', 'with 1, a failover loses commits and the checks should fail', 'majority', '1'))
    .parse()
    .opts<Options>();
}
