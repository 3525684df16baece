import { type Document, ObjectId } from 'mongodb';
import { crud, scopeFor, keyIfTracked, send, writeErrorsOf } from '../../gateway/index.js';
import type { FieldSchema } from '../../schema/index.js';
import { foreignKeysOf } from '../foreign-keys/guard.js';
import { tenantToStamp } from '../tenancy/instances.js';
import { inserts } from '../write/batchers.js';
import { assign, type TrackedInstance } from './state.js';
import { noteWritten } from './record-write.js';

export interface Insert {
  readonly tracked: TrackedInstance;
  readonly document: Document;
  /** Takes off what `stamp` put on the instance. */
  readonly unstamp: () => void;
}

/** Gives a new instance the id, version, timestamps and tenant that it lacks. Returns the step that takes them off again. */
export function stamp({ instance, state, schema }: TrackedInstance, touch: boolean): () => void {
  const { id, version, createdAt, updatedAt } = schema;
  const newId =
    instance[id.property] === undefined && id.type.kind === 'objectId'
      ? (state.reservedId ?? new ObjectId())
      : undefined;
  const values: Document = {};
  if (newId !== undefined) values[id.property] = newId;
  if (version !== undefined) values[version.property] = 1;
  if (createdAt !== undefined || updatedAt !== undefined) {
    const now = Date.now();
    for (const field of [createdAt, touch ? updatedAt : undefined]) {
      if (field !== undefined && instance[field.property] === undefined) values[field.property] = new Date(now);
    }
  }
  const tenant = tenantToStamp(schema, instance);
  if (tenant !== undefined) values[(schema.tenant as FieldSchema).property] = tenant;
  const undo = assign(instance, values);
  return () => {
    state.reservedId = newId ?? state.reservedId;
    undo();
  };
}

/** Inserts documents of one target with one command, and adds those that were stored to `written`. */
export async function insert(
  batch: readonly Insert[],
  options: Document | undefined,
  written: TrackedInstance[],
): Promise<void> {
  const first = batch[0] as Insert;
  const { target } = first.tracked;
  const documents = batch.map(({ document }) => document);
  const guard = foreignKeysOf(target);
  const statements = [{ kind: 'insert', documents }] as const;
  const write = (given: Document | undefined): Promise<unknown> =>
    batch.length === 1 ? insertOne(first, given) : crud.insertMany(target, documents, given, true);
  let stored = batch;
  try {
    await (guard?.run({ statements, options, send: write }) ?? write(options));
  } catch (error) {
    // Outside a transaction, what came before a refused document stays stored.
    const wasAtomic = scopeFor(target) !== undefined || guard?.needsTransaction(statements) === true;
    const refused = wasAtomic ? [] : writeErrorsOf(error).map(({ index }) => index);
    const failed = new Set(refused);
    const end = refused.length === 0 ? 0 : options?.ordered === false ? batch.length : refused[0];
    stored = batch.slice(0, end).filter((_, index) => !failed.has(index));
    throw error;
  } finally {
    for (const done of stored) {
      written.push(done.tracked);
      noteWritten(done.tracked, done.document, 'insert', done.unstamp);
    }
  }
}

function insertOne({ tracked: { target }, document }: Insert, given: Document | undefined): Promise<unknown> {
  const key = keyIfTracked(target, document._id);
  return send<unknown>({
    operation: 'insertOne',
    target,
    access: 'insert',
    options: given,
    documents: key === undefined ? undefined : [key],
    batch:
      key === undefined ? undefined : { batcher: inserts, group: target.groups.insert, document: key, item: document },
    run: (options) => target.namespace.collection.insertOne(document, options),
  });
}
