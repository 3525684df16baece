import type { Document } from 'mongodb';
import { type Batcher, type CollectionTarget, crud, send } from '../gateway/index.js';
import { wallClock } from '../runtime/index.js';
import { publishSpan } from '../tracing/index.js';
import { checkTopic, scheduleOf } from './options.js';
import { encodePayload } from './payload.js';
import { FORMAT, FORMAT_WITH_TENANT, fromNow, KNOWN_FORMATS, nextId } from './storage.js';
import { tenantFields } from './tenancy.js';
import type { PublishOptions } from './types.js';

interface Upsert {
  readonly filter: Document;
  readonly update: Document[];
  readonly upsert: true;
}

const inserts: Batcher<Document, unknown> = {
  operation: 'insertMany',
  run: (documents, options, { namespace }) =>
    namespace.collection.insertMany(documents, options).then(() => [...documents]),
};

const upserts: Batcher<Upsert, unknown> = {
  operation: 'bulkWrite',
  run: (all, options, { namespace }) =>
    namespace.collection
      .bulkWrite(
        all.map((updateOne) => ({ updateOne })),
        options,
      )
      .then(() => [...all]),
};

/** Stores a message, and gives its id. */
export async function publish(
  target: CollectionTarget,
  topic: string,
  payload: unknown,
  options: PublishOptions | undefined,
): Promise<string> {
  const _id = nextId();
  const id = _id.toHexString();
  const tenant = tenantFields();
  const message: Document = {
    _id,
    v: tenant === undefined ? FORMAT : FORMAT_WITH_TENANT,
    topic: checkTopic(topic),
    state: 'ready',
    attempts: 0,
    ...tenant,
  };
  const when = scheduleOf(options);
  if (payload !== undefined) message.payload = encodePayload(payload);
  if (!publishSpan.active) {
    await store(target, id, message, when);
    return id;
  }
  const headers = {};
  await publishSpan.around({ topic, messageId: id, database: target.databaseRef.db.databaseName, headers }, () =>
    store(target, id, Object.keys(headers).length === 0 ? message : { ...message, headers }, when),
  );
  return id;
}

/**
 * A message that is not yet due is stored as one that waits for a retry, which workers of every release leave alone
 * until `dueAt`. `notBefore` keeps that time after they have removed `dueAt`.
 */
function store(
  target: CollectionTarget,
  id: string,
  message: Document,
  when: Date | number | undefined,
): Promise<unknown> {
  if (when === undefined) return insert(target, id, message);
  const delayed = { ...message, state: 'delayed' };
  if (typeof when !== 'number') {
    // A time in the past must not count as time that the message has waited.
    const notBefore = new Date(Math.max(when.getTime(), wallClock()));
    return insert(target, id, { ...delayed, dueAt: when, notBefore });
  }
  // Only an update can read the server's clock.
  const times = { dueAt: fromNow(when), notBefore: fromNow(when) };
  const update = [{ $replaceWith: { $mergeObjects: [{ $literal: delayed }, times] } }];
  const item = { filter: { _id: message._id as unknown }, update, upsert: true } as const;
  return send<unknown>({
    operation: 'updateOne',
    target,
    access: 'insert',
    batch: { batcher: upserts, group: `schedule ${target.namespace.key}`, document: id, item },
    run: (options) =>
      target.namespace.collection.updateOne(item.filter as Document, update, { ...options, upsert: true }),
  });
}

/** A first insert creates the collection inside the transaction, which could not see one created beside it. */
function insert(target: CollectionTarget, id: string, message: Document): Promise<unknown> {
  return send<unknown>({
    operation: 'insertOne',
    target,
    access: 'insert',
    batch: { batcher: inserts, group: `publish ${target.namespace.key}`, document: id, item: message },
    run: (options) => target.namespace.collection.insertOne(message, options),
  });
}

/** For the test kit: makes the messages that wait for their `delayMS` or `at` ready. */
export async function advance(target: CollectionTarget): Promise<void> {
  const change = { $set: { state: 'ready' }, $unset: { dueAt: true, notBefore: true } };
  await crud.update(target, 'updateMany', { state: 'delayed', v: KNOWN_FORMATS, attempts: 0 }, change, undefined);
}
