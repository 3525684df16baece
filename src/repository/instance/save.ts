import type { Document } from 'mongodb';
import { codecOf, type Diff, Validation } from '../../codec/index.js';
import { frameFor } from '../../gateway/index.js';
import { exclusively } from './instance-lock.js';
import { hasHooks, runCommitHooks, runHooks } from '../hooks.js';
import { type Insert, insert, stamp } from './insert.js';
import { isWatched, watchSave } from '../retry-safety/retry-check.js';
import { assertTrustworthy, type Subject } from './state.js';
import { managedValues, noteUpdated, stale, storedOf, writeStored } from './guarded-write.js';
import { validateAll } from '../write/validate-all.js';

const BEFORE = ['beforeSave', 'beforeCreate', 'beforeUpdate'] as const;
const AFTER = ['afterCreate', 'afterUpdate', 'afterSave'] as const;

/** One instance's way through a save. */
class Step {
  readonly subject: Subject;
  readonly check: Validation;
  unstamp: (() => void) | undefined;
  /** Set for an insert. */
  document: Document | undefined;
  /** Set for an update that changes something. */
  diff: Diff | undefined;

  constructor(subject: Subject, check: Validation | undefined) {
    this.subject = subject;
    this.check = check ?? new Validation(subject.schema.name);
  }
}

/**
 * Inserts the new instances and updates the changed ones. All are validated before any is written. `checks` hold what
 * was found wrong while they were built. In a list, each failing path starts with its instance's position.
 */
export async function save(
  subjects: readonly Subject[],
  options: Document | undefined,
  checks?: readonly Validation[],
  isList = false,
): Promise<void> {
  if (subjects.length === 0) return;
  const steps = subjects.map((subject, index) => new Step(subject, checks?.[index]));
  const written: Subject[] = [];
  try {
    await exclusively(
      subjects,
      () => begin(steps),
      () => write(steps, options, written, isList),
    );
    if (subjects.some(({ schema }) => hasHooks(schema, AFTER))) await runAfterHooks(steps);
  } catch (error) {
    const stored = new Set(written);
    for (const { subject, unstamp } of steps)
      if (!stored.has(subject) && subject.state.stored === undefined) unstamp?.();
    throw error;
  } finally {
    const hooks = runCommitHooks(written);
    if (hooks !== undefined) await hooks;
  }
}

function begin(steps: readonly Step[]): Promise<void> | undefined {
  for (const step of steps) {
    assertTrustworthy(step.subject);
    if (step.subject.state.stored === undefined) step.unstamp = stamp(step.subject);
    else storedOf(step.subject);
  }
  // A hook must be able to count on its fields' types, so none runs for input that could not be cast.
  const runsHooks =
    steps.some(({ subject }) => hasHooks(subject.schema, BEFORE)) && !steps.some(({ check }) => check.failed);
  return runsHooks ? runBeforeHooks(steps) : undefined;
}

async function runBeforeHooks(steps: readonly Step[]): Promise<void> {
  for (const { subject } of steps) {
    const { instance, schema, state } = subject;
    await runHooks(instance, schema, 'beforeSave');
    if (state.stored === undefined) await runHooks(instance, schema, 'beforeCreate');
    else if (schema.hooks.beforeUpdate.length > 0) {
      const changed = codecOf(schema).changedFields(instance, state.stored, state.origin?.selection);
      if (changed.length > 0) await runHooks(instance, schema, 'beforeUpdate');
    }
  }
}

async function runAfterHooks(steps: readonly Step[]): Promise<void> {
  for (const { subject, document, diff } of steps) {
    const { instance, schema } = subject;
    if (document ?? diff) await runHooks(instance, schema, document ? 'afterCreate' : 'afterUpdate');
    await runHooks(instance, schema, 'afterSave');
  }
}

function write(
  steps: readonly Step[],
  options: Document | undefined,
  written: Subject[],
  isList: boolean,
): Promise<void> {
  for (const step of steps) {
    const { instance, schema, state } = step.subject;
    const codec = codecOf(schema);
    if (state.stored === undefined) step.document = codec.encode(instance, step.check);
    else step.diff = codec.diff(instance, storedOf(step.subject), step.check, state.origin?.selection);
  }
  const first = steps[0] as Step;
  const checks = isList ? steps.map(({ check }) => check) : undefined;
  const validating = checks ? validateAll(first.subject.schema.root, checks) : first.check.finish();
  const send = (): Promise<void> => {
    for (const step of steps) vet(step);
    return steps.length === 1 && isDue(first)
      ? sendRun(steps, options, written)
      : sendRuns(steps.filter(isDue), options, written);
  };
  return validating?.then(send) ?? send();
}

function isDue({ document, diff }: Step): boolean {
  return document !== undefined || diff !== undefined;
}

async function sendRuns(due: readonly Step[], options: Document | undefined, written: Subject[]): Promise<void> {
  for (let start = 0, end = 1; start < due.length; start = end++) {
    while (end < due.length && goesWith(due[start] as Step, due[end] as Step)) end++;
    await sendRun(due.slice(start, end), options, written);
  }
}

function sendRun(run: readonly Step[], options: Document | undefined, written: Subject[]): Promise<void> {
  const first = run[0] as Step;
  if (first.document !== undefined) return insert(run as readonly Insert[], options, written);
  return run.length === 1 ? update(first, options, written) : updateTogether(run, options, written);
}

/** Outside a transaction each update goes alone, since only then does the server say which one did not match. */
function goesWith({ subject: { target }, document }: Step, next: Step): boolean {
  if (next.subject.target !== target || (next.document === undefined) !== (document === undefined)) return false;
  return document !== undefined || frameFor(target) !== undefined;
}

function vet({ subject, document, diff }: Step): void {
  const { schema, state, target } = subject;
  // A version that the program has assigned, from a form perhaps, is the one that it expects to be stored.
  const version = diff?.changes.find(({ field }) => field.role === 'version');
  if (version !== undefined) throw stale(schema, version.property);
  const frame = frameFor(target);
  if (frame === undefined || !isWatched(frame, subject)) return;
  const changes = document
    ? schema.fields.map((field) => ({ path: field.stored, property: field.property, field }))
    : (diff?.changes ?? []);
  watchSave(frame, subject, { document: document ?? diff?.next ?? (state.stored as Document), changes });
}

async function update({ subject, diff }: Step, options: Document | undefined, written: Subject[]): Promise<void> {
  const { changes, next } = diff as Diff;
  const stored = storedOf(subject);
  const managed = managedValues(subject.schema, stored);
  const operators: { $set?: Document; $unset?: Document } = {};
  for (const { path, after, field } of changes) {
    if (after === undefined && field.role === 'updatedAt') continue;
    if (after === undefined) (operators.$unset ??= {})[path] = true;
    else (operators.$set ??= {})[path] = after;
    if (field.role === 'updatedAt') Reflect.deleteProperty(managed, path);
  }
  for (const name in managed) (operators.$set ??= {})[name] = managed[name] as unknown;
  const miss = await writeStored(subject, stored, { update: operators, changes, options });
  if (miss !== undefined) throw miss;
  written.push(subject);
  noteUpdated(subject, next, managed);
}

/** Waits for all, so that no update is still running when the instances are released. */
async function updateTogether(run: readonly Step[], options: Document | undefined, written: Subject[]): Promise<void> {
  const results = await Promise.allSettled(run.map((step) => update(step, options, written)));
  for (const result of results) if (result.status === 'rejected') throw result.reason;
}
