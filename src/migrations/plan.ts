import { TacitError } from '../errors/index.js';
import type { MigrateDownOptions, MigrationStatus } from './migration.js';
import type { MigrationRecord } from './records.js';
import type { Source } from './sources.js';
import type { Step } from './step.js';

type Applied = ReadonlyMap<string, MigrationRecord>;

export function statusOf<Db>(
  sources: readonly Source<Db>[],
  records: Applied,
  liveToken: number | undefined,
): MigrationStatus[] {
  const lastApplied = sources.findLastIndex(({ name }) => records.has(name));
  const known = new Set(sources.map(({ name }) => name));
  return [...new Set([...known, ...records.keys()])].map((name, index): MigrationStatus => {
    const record = records.get(name);
    if (record === undefined) return { name, state: 'pending', outOfOrder: index < lastApplied, appliedAt: undefined };
    const isApplied = record.state === 'applied';
    const state = isApplied ? 'applied' : record.token === liveToken ? 'running' : 'interrupted';
    const appliedAt = isApplied ? record.changedAt : undefined;
    return { name, state: known.has(name) ? state : 'missing', outOfOrder: false, appliedAt };
  });
}

export function due<Db>(sources: readonly Source<Db>[], records: Applied, to: string | undefined): Source<Db>[] {
  const end = to === undefined ? sources.length : sources.findIndex(({ name }) => name === to) + 1;
  if (end === 0 && to !== undefined) throw unknownTarget(`No migration is named "${to}"`);
  return sources.slice(0, end).filter(({ name }) => records.get(name)?.state !== 'applied');
}

/** Both plans load every file first, so that a broken one stops the run before it has changed anything. */
export async function planUp<Db>(sources: readonly Source<Db>[], records: Applied): Promise<Step<Db>[]> {
  let sequence = [...records.values()].at(-1)?.sequence ?? 0;
  const steps: Step<Db>[] = [];
  for (const source of sources) steps.push({ migration: await source.load(), direction: 'up', sequence: ++sequence });
  return steps;
}

export async function planDown<Db>(
  sources: readonly Source<Db>[],
  records: Applied,
  { to, steps: count = 1 }: MigrateDownOptions,
): Promise<Step<Db>[]> {
  const newestFirst = [...records.values()].reverse();
  const end = to === undefined ? count : newestFirst.findIndex(({ _id }) => _id === to);
  if (end < 0) throw unknownTarget(`No applied migration is named "${to}"`);
  const steps: Step<Db>[] = [];
  for (const { _id: name, sequence } of newestFirst.slice(0, end)) {
    const migration = await sources.find((source) => source.name === name)?.load();
    if (migration?.down === undefined) {
      const [why, remedy] = migration ? ['it has no down function', 'Write one'] : ['it is missing', 'Bring it back'];
      throw new TacitError(
        'MIGRATION_FAILED',
        `Migration "${name}" cannot be reverted, since ${why}. This run changed nothing. ${remedy}, or undo it with a ` +
          'new migration.',
      );
    }
    steps.push({ migration, direction: 'down', sequence });
  }
  return steps;
}

function unknownTarget(problem: string): TacitError {
  return new TacitError('INVALID_ARGUMENT', `${problem}. Use a name as the status gives it, with no extension.`);
}
