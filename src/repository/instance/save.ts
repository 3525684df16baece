import type { Document } from 'mongodb';
import type { Diff, Validation } from '../../codec/index.js';
import { scopeFor } from '../../gateway/index.js';
import { hasHooks, runCommitHooks } from '../hooks.js';
import { validateAll } from '../write/validate-all.js';
import { type Insert, insert } from './insert.js';
import { exclusively } from './instance-lock.js';
import { BEFORE_WRITE, SaveStep } from './save-step.js';
import type { TrackedInstance } from './state.js';
import { issuesBehind } from './tripped-hook.js';
import { update } from './update.js';

const AFTER = ['afterCreate', 'afterUpdate', 'afterSave', 'afterCommit'] as const;

/**
 * Inserts the new instances and updates the changed ones. All are validated before any is written. `checks` hold what
 * was found wrong while they were built. In a list, each failing path starts with its instance's position.
 */
export function save(
  allTracked: readonly TrackedInstance[],
  options: Document | undefined,
  checks?: readonly Validation[],
  isList = false,
): Promise<void> {
  if (allTracked.length === 0) return Promise.resolve();
  const steps = allTracked.map((tracked, index) => new SaveStep(tracked, checks?.[index]));
  const written: TrackedInstance[] = [];
  const writing = exclusively(
    allTracked,
    () => prepareSave(steps, options, isList),
    () => write(steps, options, written, isList),
    // Under the lock, or a save that is waiting would run its hooks on what these hooks did.
    () => takeBackUnwritten(steps, written),
  );
  return allTracked.some(({ schema }) => hasHooks(schema, AFTER)) ? withAfterHooks(writing, steps, written) : writing;
}

async function withAfterHooks(
  writing: Promise<void>,
  steps: readonly SaveStep[],
  written: readonly TrackedInstance[],
): Promise<void> {
  try {
    await writing;
    for (const step of steps) await step.runAfterHooks();
  } finally {
    const hooks = runCommitHooks(written);
    if (hooks !== undefined) await hooks;
  }
}

function takeBackUnwritten(steps: readonly SaveStep[], written: readonly TrackedInstance[]): void {
  const stored = new Set(written);
  for (const step of steps.toReversed()) if (!stored.has(step.tracked)) step.takeBack();
}

function prepareSave(
  steps: readonly SaveStep[],
  options: Document | undefined,
  isList: boolean,
): Promise<void> | undefined {
  for (const step of steps) step.prepare(options?.touch !== false);
  // A hook must be able to count on its fields' types, so none runs for input that could not be cast.
  const runsHooks =
    steps.some(({ tracked }) => hasHooks(tracked.schema, BEFORE_WRITE)) && !steps.some(({ check }) => check.failed);
  return runsHooks ? runBeforeHooks(steps, isList) : undefined;
}

async function runBeforeHooks(steps: readonly SaveStep[], isList: boolean): Promise<void> {
  for (const step of steps) {
    try {
      await step.runBeforeHooks();
    } catch (error) {
      for (const { path, message } of issuesBehind(error, step.tracked)) step.check.fail(path, message);
      try {
        await finishChecks(steps, isList);
      } catch (invalid) {
        throw Object.assign(invalid as Error, { cause: error });
      }
      throw error;
    }
  }
}

function finishChecks(steps: readonly SaveStep[], isList: boolean): Promise<void> | undefined {
  const first = steps[0] as SaveStep;
  return isList
    ? validateAll(
        first.tracked.schema.root,
        steps.map(({ check }) => check),
      )
    : first.check.finish();
}

async function runAfterValidate(steps: readonly SaveStep[], validating: Promise<void> | undefined): Promise<void> {
  try {
    for (const step of steps) step.holdLateEdits();
    await validating;
    for (const step of steps) await step.runAfterValidate();
  } finally {
    for (const step of steps) step.releaseLateEdits();
  }
}

function write(
  steps: readonly SaveStep[],
  options: Document | undefined,
  written: TrackedInstance[],
  isList: boolean,
): Promise<void> {
  for (const step of steps) step.encode();
  const first = steps[0] as SaveStep;
  let validating = finishChecks(steps, isList);
  if (steps.some(({ tracked }) => tracked.schema.hooks.afterValidate.length > 0))
    validating = runAfterValidate(steps, validating);
  const send = (): Promise<void> => {
    for (const step of steps) step.checkBeforeSending();
    return steps.length === 1 && first.isDue
      ? sendBatch(steps, options, written)
      : sendBatches(
          steps.filter(({ isDue }) => isDue),
          options,
          written,
        );
  };
  return validating?.then(send) ?? send();
}

async function sendBatches(
  due: readonly SaveStep[],
  options: Document | undefined,
  written: TrackedInstance[],
): Promise<void> {
  for (let start = 0, end = 1; start < due.length; start = end++) {
    while (end < due.length && goesWith(due[start] as SaveStep, due[end] as SaveStep)) end++;
    await sendBatch(due.slice(start, end), options, written);
  }
}

function sendBatch(
  batch: readonly SaveStep[],
  options: Document | undefined,
  written: TrackedInstance[],
): Promise<void> {
  const first = batch[0] as SaveStep;
  if (first.document !== undefined) return insert(batch as readonly Insert[], options, written);
  return batch.length === 1
    ? update(first.tracked, first.diff as Diff, options, written)
    : updateTogether(batch, options, written);
}

/** Outside a transaction each update goes alone, since only then does the server say which one did not match. */
function goesWith({ tracked: { target }, document }: SaveStep, next: SaveStep): boolean {
  if (next.tracked.target !== target || (next.document === undefined) !== (document === undefined)) return false;
  return document !== undefined || scopeFor(target) !== undefined;
}

/** Waits for all, so that no update is still running when the instances are released. */
async function updateTogether(
  batch: readonly SaveStep[],
  options: Document | undefined,
  written: TrackedInstance[],
): Promise<void> {
  const results = await Promise.allSettled(
    batch.map(({ tracked, diff }) => update(tracked, diff as Diff, options, written)),
  );
  for (const result of results) if (result.status === 'rejected') throw result.reason;
}
