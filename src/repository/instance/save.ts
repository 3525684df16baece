import type { Document } from 'mongodb';
import { codecOf, type Diff, Validation } from '../../codec/index.js';
import { scopeFor } from '../../gateway/index.js';
import { exclusively } from './instance-lock.js';
import { hasHooks, runCommitHooks, runHooks } from '../hooks.js';
import { type Insert, insert, stamp } from './insert.js';
import { needsRetryCheck, recordSave } from '../retry-safety/retry-check.js';
import { assertInsertHasTenant, assertTenantStays } from '../tenancy/instances.js';
import { assertTrustworthy, type TrackedInstance } from './state.js';
import { managedValues, noteUpdated, stale, storedOf, writeStored } from './guarded-write.js';
import { validateAll } from '../write/validate-all.js';

const BEFORE = ['beforeSave', 'beforeCreate', 'beforeUpdate'] as const;
const AFTER = ['afterCreate', 'afterUpdate', 'afterSave'] as const;

/** One instance's way through a save. */
class Step {
  readonly tracked: TrackedInstance;
  readonly check: Validation;
  unstamp: (() => void) | undefined;
  /** Set for an insert. */
  document: Document | undefined;
  /** Set for an update that changes something. */
  diff: Diff | undefined;

  constructor(tracked: TrackedInstance, check: Validation | undefined) {
    this.tracked = tracked;
    this.check = check ?? new Validation(tracked.schema.name);
  }
}

/**
 * Inserts the new instances and updates the changed ones. All are validated before any is written. `checks` hold what
 * was found wrong while they were built. In a list, each failing path starts with its instance's position.
 */
export async function save(
  allTracked: readonly TrackedInstance[],
  options: Document | undefined,
  checks?: readonly Validation[],
  isList = false,
): Promise<void> {
  if (allTracked.length === 0) return;
  const steps = allTracked.map((tracked, index) => new Step(tracked, checks?.[index]));
  const written: TrackedInstance[] = [];
  try {
    await exclusively(
      allTracked,
      () => prepareSave(steps),
      () => write(steps, options, written, isList),
    );
    if (allTracked.some(({ schema }) => hasHooks(schema, AFTER))) await runAfterHooks(steps);
  } catch (error) {
    const stored = new Set(written);
    for (const { tracked, unstamp } of steps)
      if (!stored.has(tracked) && tracked.state.stored === undefined) unstamp?.();
    throw error;
  } finally {
    const hooks = runCommitHooks(written);
    if (hooks !== undefined) await hooks;
  }
}

function prepareSave(steps: readonly Step[]): Promise<void> | undefined {
  for (const step of steps) {
    assertTrustworthy(step.tracked);
    if (step.tracked.state.stored === undefined) step.unstamp = stamp(step.tracked);
    else storedOf(step.tracked);
  }
  // A hook must be able to count on its fields' types, so none runs for input that could not be cast.
  const runsHooks =
    steps.some(({ tracked }) => hasHooks(tracked.schema, BEFORE)) && !steps.some(({ check }) => check.failed);
  return runsHooks ? runBeforeHooks(steps) : undefined;
}

async function runBeforeHooks(steps: readonly Step[]): Promise<void> {
  for (const { tracked } of steps) {
    const { instance, schema, state } = tracked;
    await runHooks(instance, schema, 'beforeSave');
    if (state.stored === undefined) await runHooks(instance, schema, 'beforeCreate');
    else if (schema.hooks.beforeUpdate.length > 0) {
      const changed = codecOf(schema).changedFields(instance, state.stored, state.source?.selection);
      if (changed.length > 0) await runHooks(instance, schema, 'beforeUpdate');
    }
  }
}

async function runAfterHooks(steps: readonly Step[]): Promise<void> {
  for (const { tracked, document, diff } of steps) {
    const { instance, schema } = tracked;
    if (document ?? diff) await runHooks(instance, schema, document ? 'afterCreate' : 'afterUpdate');
    await runHooks(instance, schema, 'afterSave');
  }
}

function write(
  steps: readonly Step[],
  options: Document | undefined,
  written: TrackedInstance[],
  isList: boolean,
): Promise<void> {
  for (const step of steps) {
    const { instance, schema, state } = step.tracked;
    const codec = codecOf(schema);
    if (state.stored === undefined) step.document = codec.encode(instance, step.check);
    else step.diff = codec.diff(instance, storedOf(step.tracked), step.check, state.source?.selection);
  }
  const first = steps[0] as Step;
  const checks = isList ? steps.map(({ check }) => check) : undefined;
  const validating = checks ? validateAll(first.tracked.schema.root, checks) : first.check.finish();
  const send = (): Promise<void> => {
    for (const step of steps) checkBeforeSending(step);
    return steps.length === 1 && isDue(first)
      ? sendBatch(steps, options, written)
      : sendBatches(steps.filter(isDue), options, written);
  };
  return validating?.then(send) ?? send();
}

function isDue({ document, diff }: Step): boolean {
  return document !== undefined || diff !== undefined;
}

async function sendBatches(
  due: readonly Step[],
  options: Document | undefined,
  written: TrackedInstance[],
): Promise<void> {
  for (let start = 0, end = 1; start < due.length; start = end++) {
    while (end < due.length && goesWith(due[start] as Step, due[end] as Step)) end++;
    await sendBatch(due.slice(start, end), options, written);
  }
}

function sendBatch(batch: readonly Step[], options: Document | undefined, written: TrackedInstance[]): Promise<void> {
  const first = batch[0] as Step;
  if (first.document !== undefined) return insert(batch as readonly Insert[], options, written);
  return batch.length === 1 ? update(first, options, written) : updateTogether(batch, options, written);
}

/** Outside a transaction each update goes alone, since only then does the server say which one did not match. */
function goesWith({ tracked: { target }, document }: Step, next: Step): boolean {
  if (next.tracked.target !== target || (next.document === undefined) !== (document === undefined)) return false;
  return document !== undefined || scopeFor(target) !== undefined;
}

function checkBeforeSending({ tracked, document, diff }: Step): void {
  const { schema, state, target } = tracked;
  if (document !== undefined) assertInsertHasTenant(schema, document);
  else if (diff !== undefined) assertTenantStays(schema, diff);
  // A version that the program has assigned, from a form perhaps, is the one that it expects to be stored.
  const version = diff?.changes.find(({ field }) => field.role === 'version');
  if (version !== undefined) throw stale(schema, version.property);
  const scope = scopeFor(target);
  if (scope === undefined || !needsRetryCheck(scope, tracked)) return;
  const changes = document
    ? schema.fields.map((field) => ({ path: field.stored, property: field.property, field }))
    : (diff?.changes ?? []);
  recordSave(scope, tracked, { document: document ?? diff?.next ?? (state.stored as Document), changes });
}

async function update(
  { tracked, diff }: Step,
  options: Document | undefined,
  written: TrackedInstance[],
): Promise<void> {
  const { changes, next } = diff as Diff;
  const stored = storedOf(tracked);
  const managed = managedValues(tracked.schema, stored);
  const operators: { $set?: Document; $unset?: Document } = {};
  for (const { path, after, field } of changes) {
    if (after === undefined && field.role === 'updatedAt') continue;
    if (after === undefined) (operators.$unset ??= {})[path] = true;
    else (operators.$set ??= {})[path] = after;
    if (field.role === 'updatedAt') Reflect.deleteProperty(managed, path);
  }
  for (const name in managed) (operators.$set ??= {})[name] = managed[name] as unknown;
  const miss = await writeStored(tracked, stored, { update: operators, changes, options });
  if (miss !== undefined) throw miss;
  written.push(tracked);
  noteUpdated(tracked, next, managed);
}

/** Waits for all, so that no update is still running when the instances are released. */
async function updateTogether(
  batch: readonly Step[],
  options: Document | undefined,
  written: TrackedInstance[],
): Promise<void> {
  const results = await Promise.allSettled(batch.map((step) => update(step, options, written)));
  for (const result of results) if (result.status === 'rejected') throw result.reason;
}
