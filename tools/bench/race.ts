import type { Db } from 'mongodb';
import type { Step, Timing } from './contestant.js';
import { randomFrom, range } from './documents.js';
import { type LibraryName, PEERS } from './libraries/library.js';
import { Child } from './protocol.js';
import { SAMPLES, sized } from './scale.js';
import { median, percentile, spread, sum } from './statistics.js';
import { isHeadline, type Task } from './task.js';

export interface Score {
  /** For one operation. */
  readonly wallMS: number;
  readonly cpuMS: number;
  /** The median, and the spread, of the ratios to the driver's run of the same round. */
  readonly ratio: number;
  readonly spread: number;
  /** The same median, of the client's CPU time. */
  readonly cpuRatio: number;
  readonly samples: number;
  readonly contention?: { readonly p99MS: number; readonly p99Ratio: number; readonly attempts: number };
}

export interface Row {
  readonly name: string;
  readonly isVariant: boolean;
  readonly isHeadline: boolean;
  readonly target: number | undefined;
  readonly scores: Partial<Record<LibraryName, Score>>;
}

type Run = Timing & { readonly round: number };

interface Entry {
  readonly library: LibraryName;
  readonly variant?: NonNullable<Task['variants']>[number];
  readonly runs: Run[];
}

/** Each library runs for this long before the first round, so that the compiler has done its work. */
const WARM_UP_MS = 600;
const PEER_SHARE = 0.3;

export interface RaceOptions {
  readonly libraries: readonly LibraryName[];
  /** The `node` that runs the libraries. */
  readonly execPath?: string;
  /** Multiplies each task's seconds. */
  readonly pace: number;
}

/** Runs tasks in rounds. In each, the libraries run once, in a shuffled order, so that none always follows the same one. */
export class Race {
  readonly #uri: string;
  readonly #db: Db;
  readonly #options: RaceOptions;
  readonly #children = new Map<string, Child<Step>>();
  readonly #warmed = new Set<string>();
  readonly #random = randomFrom(1);
  #serial = 0;

  constructor(uri: string, db: Db, options: RaceOptions) {
    this.#uri = uri;
    this.#db = db;
    this.#options = options;
  }

  async run(task: Task, onProgress: (text: string) => void): Promise<Row[]> {
    // The control only explains ratios that have a target.
    const without = [...(task.without ?? []), ...(task.target === undefined ? ['driver-als'] : [])];
    if (!task.hasLean) without.push('mongoose-lean');
    const libraries = this.#options.libraries.filter((library) => !without.includes(library));
    const variants = task.variants?.filter(({ library }) => libraries.includes(library)) ?? [];
    const entries: Entry[] = [
      ...libraries.map((library) => ({ library, runs: [] })),
      ...variants.map((variant) => ({ library: variant.library, variant, runs: [] })),
    ];
    onProgress('warming up');
    for (const { task: other, ms } of task.warmUp ?? []) {
      const cold = libraries.filter((library) => this.#warmed.size < this.#warmed.add(`${other.name} ${library}`).size);
      await this.#warmUp(
        other,
        cold.map((library) => ({ library, runs: [] })),
        ms,
      );
    }
    // At least one run each, or the first library would pay alone for the newly seeded collection.
    await this.#warmUp(task, entries, task.warmUp ? 1 : WARM_UP_MS);
    await this.#runRounds(task, entries, onProgress);

    const baseline = (entries[0] as Entry).runs;
    const scoresOf = (group: Entry[]): Row['scores'] =>
      Object.fromEntries(group.map(({ library, runs }) => [library, score(runs, baseline, task.count)]));
    return [
      {
        name: task.name,
        isVariant: false,
        isHeadline: isHeadline(task),
        target: task.target,
        scores: scoresOf(entries.filter(({ variant }) => !variant)),
      },
      ...entries.flatMap((entry) =>
        entry.variant
          ? {
              name: entry.variant.label,
              isVariant: true,
              isHeadline: false,
              target: entry.variant.target,
              scores: scoresOf([entry]),
            }
          : [],
      ),
    ];
  }

  stop(): void {
    for (const child of this.#children.values()) child.stop();
  }

  /** The task's time is for the driver and Tacit. Another ODM takes part until it has used a share of that time again. */
  async #runRounds(task: Task, entries: readonly Entry[], onProgress: (text: string) => void): Promise<void> {
    const ms = sized(task.seconds ?? 0, 0) * this.#options.pace * 1000;
    const own = { leftMS: ms };
    const turns = entries.map((entry) => ({
      entry,
      budget: PEERS.includes(entry.library) ? { leftMS: ms * PEER_SHARE } : own,
    }));
    for (let round = 0; round < SAMPLES || own.leftMS > 0; round++) {
      onProgress(`round ${round + 1}`);
      const due = turns.filter(({ budget }) => round < SAMPLES || budget.leftMS > 0);
      while (due.length > 0) {
        const [{ entry, budget }] = due.splice(this.#random(due.length), 1) as [(typeof due)[number]];
        const start = performance.now();
        entry.runs.push({ ...(await this.#once(task, entry)), round });
        budget.leftMS -= performance.now() - start;
      }
    }
  }

  /** In turns, since a process that has been idle for long is slow again, and the first would be idle the longest. */
  async #warmUp(task: Task, entries: readonly Entry[], ms: number): Promise<void> {
    await task.seed(this.#db);
    // Not before the processes have started, which would take most of the time.
    for (const { library } of entries) await this.#child(library, 0).ask({ step: 'start' });
    const shares = entries.map((entry) => ({ entry, leftMS: sized(ms, 0) }));
    while (shares.some(({ leftMS }) => leftMS > 0)) {
      for (const share of shares.filter(({ leftMS }) => leftMS > 0)) {
        const start = performance.now();
        await this.#once(task, share.entry);
        share.leftMS -= performance.now() - start;
      }
    }
  }

  async #once(task: Task, { library, variant }: Entry): Promise<Timing> {
    const children = range(task.processes ?? 1).map((share) => this.#child(library, share));
    const serial = ++this.#serial;
    for (const [share, child] of children.entries()) {
      await child.ask({ step: 'prepare', task: task.name, serial, share, variant: variant?.name });
    }
    const outcomes = await Promise.all(children.map((child) => child.ask<Timing>({ step: 'run' })));
    await children[0]?.ask({ step: 'check', outcomes });
    return {
      wallMS: Math.max(...outcomes.map(({ wallMS }) => wallMS)),
      cpuMS: sum(outcomes.map(({ cpuMS }) => cpuMS)),
      latencies: outcomes.flatMap(({ latencies }) => latencies ?? []),
      attempts: sum(outcomes.map(({ attempts }) => attempts ?? 0)),
    };
  }

  #child(library: LibraryName, share: number): Child<Step> {
    const key = `${library} ${share}`;
    if (!this.#children.has(key))
      this.#children.set(
        key,
        new Child(new URL('contestant.ts', import.meta.url), [library, this.#uri], this.#options.execPath),
      );
    return this.#children.get(key) as Child<Step>;
  }
}

function score(runs: readonly Run[], baseline: readonly Timing[], count: number): Score {
  const ratios = runs.map(({ wallMS, round }) => wallMS / (baseline[round] as Timing).wallMS);
  const p99Of = (all: readonly Timing[]): number =>
    percentile(
      all.flatMap(({ latencies }) => latencies ?? []),
      0.99,
    );
  const attempts = sum(runs.map((run) => run.attempts ?? 0)) / runs.length / count;
  return {
    wallMS: median(runs.map(({ wallMS }) => wallMS)) / count,
    cpuMS: median(runs.map(({ cpuMS }) => cpuMS)) / count,
    ratio: median(ratios),
    spread: spread(ratios),
    cpuRatio: median(runs.map(({ cpuMS, round }) => cpuMS / (baseline[round] as Timing).cpuMS)),
    samples: runs.length,
    contention: attempts > 0 ? { p99MS: p99Of(runs), p99Ratio: p99Of(runs) / p99Of(baseline), attempts } : undefined,
  };
}
