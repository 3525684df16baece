import type { Collection, Document } from 'mongodb';
import { type Change, isInt64, READ_OPTIONS, sameStored, storedAt } from '../../codec/index.js';
import { TacitError } from '../../errors/index.js';
import { scopeFor, keyIfTracked, send } from '../../gateway/index.js';
import type { EntitySchema, FieldSchema } from '../../schema/index.js';
import { instanceWrites, type NoMatchError } from '../write/batchers.js';
import { deferOutcomeHooks } from '../hooks.js';
import type { WriteKind } from './snapshot.js';
import { assign, type TrackedInstance } from './state.js';

export function gone(schema: EntitySchema): TacitError {
  return new TacitError(
    'NOT_FOUND',
    `The document of this ${schema.name} has been deleted, so nothing was written. Create a new one if it is still needed.`,
  );
}

export function stale(schema: EntitySchema, property: string): TacitError {
  return new TacitError(
    'STALE_DOCUMENT',
    `"${property}" of this ${schema.name} has been changed by another write since it was loaded, so nothing was ` +
      'written. Call reload() and make the edit again; in a transaction, load it inside or pass it in using.',
  );
}

/** The snapshot of an instance that has a document. Throws for one that is new or deleted. */
export function storedOf({ state, schema }: TrackedInstance): Document {
  if (state.written?.kind === 'delete') throw gone(schema);
  if (state.stored !== undefined) return state.stored;
  throw new TacitError('NOT_FOUND', `This ${schema.name} is new, so it has no document. Save it first.`);
}

export function isSoftDeleted(schema: EntitySchema, stored: Document): boolean {
  return schema.deletedAt !== undefined && (stored[schema.deletedAt.stored] ?? null) !== null;
}

/** What must still be as in the snapshot for a write to go ahead, by stored path, with the property to blame. */
function expectations(schema: EntitySchema, guards: readonly Change[]): Map<string, string> {
  const expected = new Map<string, string>();
  for (const { path, property } of guards) expected.set(path, property);
  if (schema.version !== undefined) expected.set(schema.version.stored, schema.version.property);
  for (const path of schema.shardKey) expected.set(path, schema.byStored.get(path)?.property ?? path);
  if (schema.variant !== undefined) expected.set(schema.typeKey, schema.typeKey);
  return expected;
}

/** The server compares subdocuments key by key in order, and JavaScript does not keep that order. */
function isComparableByServer(value: unknown): boolean {
  return typeof value !== 'object' || value === null || value instanceof Date || '_bsontype' in value;
}

/** What finds an instance's document. Another tenant may have taken the id of one that was deleted. */
function identityOf({ tenant }: EntitySchema, stored: Document): Document {
  const _id: unknown = stored._id;
  return tenant === undefined ? { _id } : { _id, [tenant.stored]: (stored[tenant.stored] as unknown) ?? null };
}

export interface StoredWrite {
  /** Undefined for a delete. */
  readonly update: Document | undefined;
  /** The changes that it makes, whose old values another writer must not have replaced. */
  readonly changes: readonly Change[];
  readonly options: Document | undefined;
}

/** Updates or deletes an instance's document. Resolves with the error for the caller to throw if it did not match. */
export function writeStored(
  tracked: TrackedInstance,
  stored: Document,
  { update, changes, options }: StoredWrite,
): Promise<NoMatchError> {
  const { schema, target, state } = tracked;
  const attempt = scopeFor(target)?.attempt;
  // What this attempt has read, its isolation keeps from changing unnoticed.
  const isOuter = attempt !== undefined && state.source?.outcome !== attempt.outcome;
  const expected = expectations(schema, isOuter ? changes : []);
  const mustBeLive = schema.deletedAt !== undefined && !isSoftDeleted(schema, stored);

  const identity = identityOf(schema, stored);
  const filter: Document = { ...identity };
  let readsFirst = false;
  for (const path of expected.keys()) {
    const value = storedAt(stored, path) ?? null;
    if (isComparableByServer(value) || schema.shardKey.includes(path))
      filter[path] ??= typeof value === 'object' && value ? { $eq: value } : value;
    else readsFirst = true;
  }
  if (mustBeLive) filter[schema.deletedAt.stored] = null;

  const diagnose = async (collection: Collection, { session }: Document): Promise<NoMatchError> => {
    const readOptions = { ...READ_OPTIONS, session: session as never, readPreference: 'primary' } as const;
    const current = await collection.findOne(identity, readOptions);
    if (current === null || (mustBeLive && isSoftDeleted(schema, current))) return gone(schema);
    for (const [path, property] of expected) {
      if (!sameStored(storedAt(stored, path) ?? null, storedAt(current, path) ?? null)) return stale(schema, property);
    }
    return undefined;
  };
  const run = async (all: Document): Promise<NoMatchError> => {
    const { collection } = target.namespace;
    const miss = readsFirst ? await diagnose(collection, all) : undefined;
    if (miss !== undefined) return miss;
    const result: Document = await (update
      ? collection.updateOne(filter, update, all)
      : collection.deleteOne(filter, all));
    if (result.acknowledged === false || (result.matchedCount ?? result.deletedCount) !== 0) return undefined;
    const [blamed] = expected.values();
    return blamed === undefined ? gone(schema) : ((await diagnose(collection, all)) ?? stale(schema, blamed));
  };

  const document = keyIfTracked(target, stored._id);
  const item = { filter, update, model: schema.root.name, isVersioned: schema.version !== undefined };
  const group = update ? target.groups.update : target.groups.delete;
  return send({
    operation: update ? 'updateOne' : 'deleteOne',
    target,
    access: 'write',
    options,
    documents: document === undefined ? undefined : [document],
    batch: document === undefined || isOuter ? undefined : { batcher: instanceWrites, group, document, item },
    run,
    wrote: (miss) => miss === undefined,
  });
}

/** The stored values that every update gives the version and the timestamp. */
export function managedValues({ version, updatedAt }: EntitySchema, stored: Document, now?: Date): Document {
  const values: Document = {};
  if (version !== undefined) {
    const before: unknown = stored[version.stored];
    const next = Number(before ?? 0) + 1;
    values[version.stored] = isInt64(before) ? BigInt(next) : next;
  }
  if (updatedAt !== undefined) values[updatedAt.stored] = now ?? new Date();
  return values;
}

/** Records a write that the server has accepted, so that a rollback takes it back. */
export function noteWritten(tracked: TrackedInstance, stored: Document, kind: WriteKind, undo?: () => void): void {
  const { state, target } = tracked;
  const attempt = scopeFor(target)?.attempt;
  const before = attempt && state.checkpoint();
  state.recordWrite(target, stored, kind, attempt?.outcome);
  if (attempt === undefined || before === undefined) return;
  attempt.undoLog.onUndo(() => {
    state.restore(before);
    undo?.();
  });
  deferOutcomeHooks(tracked);
}

/** Records an update: `next` becomes the snapshot, and the instance gets the `managed` values that it had loaded. */
export function noteUpdated(tracked: TrackedInstance, next: Document, managed: Document): void {
  const { instance, schema, state } = tracked;
  const selection = state.source?.selection;
  let stored = next;
  let values: Document | undefined;
  for (const name in managed) {
    const { property } = schema.byStored.get(name) as FieldSchema;
    if (selection?.has(property) === false) continue;
    const value: unknown = managed[name];
    if (stored === next) stored = { ...next };
    stored[name] = value;
    (values ??= {})[property] =
      value instanceof Date ? new Date(value) : typeof value === 'bigint' ? Number(value) : value;
  }
  noteWritten(tracked, stored, 'update', values && assign(instance, values));
}
