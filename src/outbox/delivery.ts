import { isGeneratorObject } from 'node:util/types';
import { messageOf, OutboxError, TacitError } from '../errors/index.js';
import { awaitLeftOpen } from '../gateway/index.js';
import { createUsingEntry } from '../repository/index.js';
import { deliverySpan, traceDelivery } from '../tracing/index.js';
import { type AmbientContext, context, trackCall, transact, type TransactionScope } from '../transaction/index.js';
import type { Handling } from './handling.js';
import { leaseLost } from './leases.js';
import { decodePayload } from './payload.js';
import type { Queue } from './queue.js';
import { readySince, type StoredMessage, WORKER_CONCERNS } from './storage.js';
import { asPublisher } from './tenancy.js';
import type { OutboxDelivery } from './types.js';

const HANDLING = Symbol('handling');

export type Handler = (message: OutboxDelivery) => unknown;

/** Runs the handler in `ambient`, as the tenant that published, and within the worker's time limit. */
export function deliver(queue: Queue, ambient: AmbientContext, handling: Handling, handler: Handler): Promise<void> {
  const { message } = handling;
  const { timeoutMS } = queue.settings;
  const begun = new Set<TransactionScope>();
  const inside = { ...ambient, overrides: asPublisher(message, ambient.overrides), handling, begun };
  const run = (): Promise<void> =>
    handling.limit(
      context.run(inside, () => handle(queue, handling, handler, begun)),
      timeoutMS,
    );
  // Not an async function: each further promise costs a backlog's drain measurably.
  return deliverySpan.active ? traced(queue, message, run) : run();
}

async function traced(queue: Queue, message: StoredMessage, run: () => Promise<void>): Promise<void> {
  const claimedAt = message.dueAt.getTime() - queue.settings.leaseMS;
  const facts = {
    topic: message.topic,
    messageId: message._id.toHexString(),
    database: queue.target.databaseRef.db.databaseName,
    attempt: message.attempts,
    lagMS: Math.max(claimedAt - readySince(message), 0),
    headers: message.headers ?? {},
  };
  await traceDelivery(facts, run);
}

/** A transactional handler is acknowledged by the same commit, or not at all. */
async function handle(
  queue: Queue,
  handling: Handling,
  handler: Handler,
  begun: ReadonlySet<TransactionScope>,
): Promise<void> {
  const call = (): unknown => refuseGenerator(handler(deliveryOf(handling)), handling.message);
  if (!queue.settings.transactional) {
    await call();
    if (begun.size > 0) await awaitLeftOpen(begun, `the handler of "${handling.message.topic}"`);
    return;
  }

  const { connection } = queue.target.databaseRef;
  const { _id, topic, lease } = handling.message;
  const work = async (): Promise<void> => {
    handling.isCommitting = false;
    // As a scope that joins, the handler cannot commit ahead of the acknowledgement.
    await transact(connection, call, { propagation: 'mandatory' }, createUsingEntry);
    if ((await trackCall(() => queue.acknowledge(lease, [_id]))) === 0) throw leaseLost(topic, _id);
    handling.isCommitting = true;
  };
  const options = { writeConcern: WORKER_CONCERNS.writeConcern, signal: handling.signal };
  await transact(connection, work, options, createUsingEntry);
}

/** A generator's body runs only when it is iterated, so the message would be acknowledged without being handled. */
function refuseGenerator(result: unknown, { topic }: StoredMessage): unknown {
  if (!isGeneratorObject(result)) return result;
  throw new TacitError(
    'INVALID_ARGUMENT',
    `The handler of "${topic}" is a generator, whose code would never run. Make it an ordinary or an async function.`,
  );
}

/** One getter for all messages: a closure for each would turn every message into a slow dictionary. */
const SIGNAL = {
  get(this: { [HANDLING]: Handling }): AbortSignal {
    return this[HANDLING].signal;
  },
};

/** The signal is not enumerable, so that a handler can store, log or publish the message as plain data. */
function deliveryOf(handling: Handling): OutboxDelivery {
  const { _id, topic, payload, attempts } = handling.message;
  const message = { id: _id.toHexString(), topic, payload: decodePayload(payload), attempt: attempts };
  Object.defineProperty(message, HANDLING, { value: handling });
  return Object.defineProperty(message, 'signal', SIGNAL) as OutboxDelivery;
}

export function parkedError({ _id, topic, attempts }: StoredMessage, cause: unknown): OutboxError {
  const id = _id.toHexString();
  const why = cause instanceof Error ? `: ${messageOf(cause)}\n` : '. ';
  return new OutboxError(
    { reason: 'MESSAGE_PARKED', topic, id },
    `The message ${id} of "${topic}" is parked, as attempt ${attempts} was its last and failed${why}` +
      'Remove the cause, then use db.outbox.redrive().',
    cause,
  );
}
