import { sleep } from '../../runtime/index.js';
import type { CollectionTarget, Command } from '../command.js';

/** A stream that cannot open, as for want of a secondary, must not stop writes that could go through. */
const PATIENCE_MS = 1_000;

const gates = new Map<string, Promise<unknown>>();

/**
 * Holds this process's writes to a collection until a stream on it has begun, since they could overtake its opening on
 * another socket. Starting at the last known cluster time instead would replay others' earlier writes.
 */
export function holdWrites({ namespace: { key } }: CollectionTarget, opened: Promise<unknown>): void {
  const own = Promise.race([opened, sleep(PATIENCE_MS, { ref: false })]);
  const gate: Promise<unknown> = Promise.allSettled([gates.get(key), own]).then(
    () => gates.get(key) === gate && gates.delete(key),
  );
  gates.set(key, gate);
}

/** What a command must wait for, if anything. It never rejects. */
export function streamsOpening({ access, target: { namespace } }: Command<unknown>): Promise<unknown> | undefined {
  return gates.size === 0 || access === 'read' || namespace === undefined ? undefined : gates.get(namespace.key);
}
