import { blockedByParent, type TransactionScope } from '../transaction/index.js';
import type { Command } from './command.js';

/**
 * Whether a write may run into the locks of a transaction that is suspended, and so is waiting for it. Throws if it
 * certainly will.
 */
export function mayBlockOnParent(command: Command<unknown>, suspended: TransactionScope | undefined): boolean {
  const { databaseRef, namespace } = command.target;
  let mayBlock = false;
  for (let parent = suspended; parent !== undefined; parent = parent.suspended) {
    const { writeSet } = parent.attempt;
    if (command.documents?.some((document) => writeSet.holds(document))) throw blockedByParent();
    const isReachable = namespace !== undefined || parent.tx.connection.client === databaseRef.connection.client;
    mayBlock ||= isReachable && writeSet.mayHoldLocksIn(namespace?.key);
  }
  return mayBlock;
}
