import type { Decimal128, Document } from 'mongodb';
import {
  codecOf,
  documentFor,
  EditLog,
  loadValue,
  noteSet,
  READ_OPTIONS,
  sameStored,
  storedAt,
  Validation,
} from '../../codec/index.js';
import { ValidationError } from '../../errors/index.js';
import { assertWritable, crud, scopeFor } from '../../gateway/index.js';
import {
  boundsFilter,
  brokenBound,
  compileIncrement,
  implicitFilterOf,
  type Increment,
  invalidArgument,
  type NumericPath,
  type Shape,
  stagesFromDefault,
  variantsFilter,
} from '../../query/index.js';
import type { EntitySchema } from '../../schema/index.js';
import { trackCall } from '../../transaction/index.js';
import { runCommitHooks } from '../hooks.js';
import { checked, type WriteOptions } from '../options.js';
import { noteLateSave } from '../retry-safety/using-holds.js';
import { hasEditAt } from './changes.js';
import { gone, identityOf, isSoftDeleted, storedOf } from './own-document.js';
import { noteUpdated } from './record-write.js';
import { noteWriter } from './rival-writes.js';
import { exclusively } from './instance-lock.js';
import { assertTrustworthy, type Instance, type TrackedInstance } from './state.js';
import { trackedAtHome } from './tracked-instance.js';

type Amount = number | bigint | Decimal128;

/** The options of `increment`. */
export interface IncrementOptions extends WriteOptions {
  /** The least that the new value may be, besides the field's own `min`. */
  min?: Amount;
  /** The most that the new value may be, besides the field's own `max`. */
  max?: Amount;
}

/** A stored document with the defaults that an instance of it shows. */
function shownOf(schema: EntitySchema, stored: Document): Document {
  return documentFor(schema, codecOf(schema).hydrate(stored), new Validation(schema.name), undefined, undefined);
}

/** Gives the document as the increment has left it; undefined if the write concern asks for no reply. */
async function add(tracked: TrackedInstance, increment: Increment, given: WriteOptions): Promise<Document | undefined> {
  const { schema, target } = tracked;
  const { touch = true, ...rest } = given;
  const stored = storedOf(tracked);
  const { stored: path } = increment.at;
  const own: Document = { ...identityOf(schema, stored), ...implicitFilterOf(schema, isSoftDeleted(schema, stored)) };
  for (const key of schema.shardKey) if (key !== path) own[key] ??= { $eq: storedAt(stored, key) ?? null };
  const options = { ...rest, ...READ_OPTIONS, returnDocument: 'after' };
  const modify = async (filter: Document, change: Document): Promise<Document | null | undefined> =>
    (await crud.findAndModify(target, 'findOneAndUpdate', { ...own, ...filter }, change, options))?.value;
  const version = schema.version?.stored;
  const touched = touch && schema.updatedAt !== undefined ? { [schema.updatedAt.stored]: new Date() } : undefined;

  const added = await modify(
    {
      [path]: { $type: 'number' },
      ...(version && { [version]: { $not: { $type: 'null' } } }),
      ...boundsFilter(increment),
    },
    { $inc: { [path]: increment.by, ...(version && { [version]: 1 }) }, ...(touched && { $set: touched }) },
  );
  if (added !== null) return added;

  const latest = scopeFor(target) ? {} : { readPreference: 'primary', readConcern: 'local' };
  const current = await crud.findOne(target, own, { ...latest, ...READ_OPTIONS });
  if (current === null) throw gone(schema);
  // The number is missing, or was a moment ago, or is at its bound, or the version is null.
  // This one command is right for each of those.
  const shown = shownOf(schema, current);
  const managed = { ...touched, ...(version && { [version]: { $add: [{ $ifNull: [`$${version}`, 0] }, 1] } }) };
  const filled = await modify(
    { ...variantsFilter(schema, increment, current, shown), ...boundsFilter(increment, shown) },
    stagesFromDefault(schema, increment, shown, managed),
  );
  if (filled !== null) return filled;
  const message = brokenBound(increment, shown);
  throw message === undefined ? gone(schema) : new ValidationError(schema.name, [{ path: increment.path, message }]);
}

function isSelected({ state }: TrackedInstance, { at }: Increment): boolean {
  let selected: unknown = state.source?.selection ?? true;
  for (const { name } of at.steps) if (selected instanceof Map) selected = selected.get(name);
  return selected === true;
}

/** Puts the new number into the instance, and gives the snapshot to match. The instance's other values stay. */
function show({ instance, schema }: TrackedInstance, { at }: Increment, stored: Document, after: Document): Document {
  const names = at.stored.split('.');
  const snapshot = { ...stored };
  let holder: Instance | Map<string, unknown> = instance;
  let level = snapshot;
  for (const [index, { name, type, field }] of at.steps.entries()) {
    const [key, prefix] = [names[index] as string, names.slice(0, index + 1).join('.')];
    const held: unknown = holder instanceof Map ? holder.get(name) : holder[name];
    if (index < names.length - 1 && held !== undefined && held !== null) {
      level = level[key] = { ...(level[key] ?? storedAt(shownOf(schema, stored), prefix)) } as Document;
      holder = held as Instance;
      continue;
    }
    level[key] = storedAt(after, prefix);
    if (holder instanceof Map) holder.set(name, loadValue(type, level[key]));
    else holder[name] = loadValue(type, level[key]);
    if (field.rules.set !== undefined) noteSet(ownerOf(instance, at.steps.slice(0, index + 1)), field);
    break;
  }
  return snapshot;
}

/** The instance that declares the last field on a path. */
function ownerOf(instance: Instance, steps: Increment['at']['steps']): Instance {
  const last = steps.findLastIndex(({ kind }) => kind === 'field');
  const step = (holder: Instance, { name }: (typeof steps)[number]): Instance =>
    (holder instanceof Map ? holder.get(name) : holder[name]) as Instance;
  return steps.slice(0, last).reduce(step, instance);
}

/** The version vouches for every field, so an instance that has missed another write must keep its old version. */
function mayTakeVersion({ instance, schema, state }: TrackedInstance, next: Document, after: Document): boolean {
  const name = schema.version?.stored as string;
  if (Number(after[name]) === Number(next[name] ?? 0) + 1) return true;
  const isSame = schema.fields.every(
    ({ role, stored }) => role === 'version' || role === 'updatedAt' || sameStored(next[stored], after[stored]),
  );
  return isSame && codecOf(schema).changedFields(instance, next, state.source?.selection).length === 0;
}

async function incrementTracked(tracked: TrackedInstance, increment: Increment, options: WriteOptions): Promise<void> {
  const { instance, schema, target } = tracked;
  const assertUnedited = (): void => {
    if (!hasEditAt(instance, schema, increment.at)) return;
    throw invalidArgument(`increment() would replace the unsaved edit of ${increment.at.label}. Call save() first.`);
  };
  assertTrustworthy(tracked);
  const stored = storedOf(tracked);
  assertUnedited();
  noteWriter(tracked);
  const after = await add(tracked, increment, options);
  if (after === undefined) return;

  const log = new EditLog(instance, schema);
  const stopWatching = scopeFor(target) && log.watch();
  // A value that the program has assigned meanwhile stays, as an unsaved edit.
  const shows = isSelected(tracked, increment) && !hasEditAt(instance, schema, increment.at);
  const next = shows ? show(tracked, increment, stored, after) : stored;
  stopWatching?.();
  scopeFor(target)?.attempt.undoLog.onUndo(() => log.takeBack());
  const managed: Document = {};
  const { version, updatedAt } = schema;
  if (version !== undefined && mayTakeVersion(tracked, next, after))
    managed[version.stored] = Number(after[version.stored]);
  if (updatedAt !== undefined && options.touch !== false)
    managed[updatedAt.stored] = after[updatedAt.stored] as unknown;
  noteUpdated(tracked, next, managed);
}

/**
 * Adds `by`, or 1 if it is left out, to a stored number in one atomic write, and gives the instance back with the new value. A missing value
 * counts as its default. Rejects with `VALIDATION_FAILED`, and writes nothing, if the result would be outside `min` or
 * `max`. The instance's other edits stay unsaved, and no save hook runs.
 *
 * @example
 * ```ts
 * const account = await Account.query().firstOrFail();
 * await increment(account, 'balance', -30, { min: 0 });
 * ```
 */
export function increment<T extends object, Members = T>(
  instance: T & Shape<Members>,
  path: NumericPath<NoInfer<Members>>,
  by?: Amount,
  options?: IncrementOptions,
): Promise<T> {
  noteLateSave([instance]);
  // An amount that a request has left undefined must not count as 1.
  const amount = arguments.length < 3 ? 1 : by;
  return trackCall(async () => {
    const tracked = trackedAtHome(instance);
    const { min, max, ...rest } = checked('increment', options) ?? {};
    const compiled = compileIncrement(tracked.schema, path, amount, { min, max });
    assertWritable(tracked.target);
    await exclusively(
      [tracked],
      () => undefined,
      () => incrementTracked(tracked, compiled, rest),
    );
    await runCommitHooks([tracked]);
    return instance;
  });
}
