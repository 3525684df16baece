import { messageOf, TacitError } from '../errors/index.js';
import { createUsingEntry } from '../repository/index.js';
import { trackCall, transact } from '../transaction/index.js';
import { leaseLost } from './leases.js';
import { decodePayload } from './payload.js';
import type { Queue } from './queue.js';
import { type StoredMessage, WORKER_CONCERNS } from './storage.js';
import type { OutboxMessage } from './types.js';

export type Handler = (message: OutboxMessage) => unknown;

/** Runs the handler. A transactional one is acknowledged by the same commit, or not at all. */
export async function deliver(queue: Queue, message: StoredMessage, handler: Handler): Promise<void> {
  const { _id, topic, payload, attempts, lease } = message;
  const handle = (): unknown =>
    handler({ id: _id.toHexString(), topic, payload: decodePayload(payload), attempt: attempts });
  if (!queue.settings.transactional) return void (await handle());

  const { connection } = queue.target.databaseRef;
  const work = async (): Promise<void> => {
    // As a scope that joins, the handler cannot commit ahead of the acknowledgement.
    await transact(connection, handle, { propagation: 'mandatory' }, createUsingEntry);
    if ((await trackCall(() => queue.acknowledge(lease, [_id]))) === 0) throw leaseLost(topic);
  };
  await transact(connection, work, { writeConcern: WORKER_CONCERNS.writeConcern }, createUsingEntry);
}

export function parkedError({ _id, topic, attempts }: StoredMessage, cause: unknown): TacitError {
  const why = cause instanceof Error ? `: ${messageOf(cause)}\n` : '. ';
  return new TacitError(
    'RETRIES_EXHAUSTED',
    `The message ${_id.toHexString()} of "${topic}" is parked, as attempt ${attempts} was its last and failed${why}` +
      'Remove the cause, then use db.outbox.redrive().',
    { cause },
  );
}
