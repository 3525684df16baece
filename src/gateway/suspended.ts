import { blockedByParent, type Frame } from '../transaction/index.js';
import type { Command } from './command.js';

/**
 * Whether a write may run into the locks of a transaction that is suspended, and so is waiting for it. Throws if it
 * certainly will.
 */
export function mayBlockOnParent(command: Command<unknown>, suspended: Frame | undefined): boolean {
  const { place, namespace } = command.target;
  let mayBlock = false;
  for (let parent = suspended; parent !== undefined; parent = parent.suspended) {
    const { footprint } = parent.attempt;
    if (command.documents?.some((document) => footprint.holds(document))) throw blockedByParent();
    const isReachable = namespace !== undefined || parent.run.host.client === place.connection.client;
    mayBlock ||= isReachable && footprint.mayHoldLocksIn(namespace?.key);
  }
  return mayBlock;
}
