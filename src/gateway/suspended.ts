import { clearTimeout, setTimeout } from '../runtime/index.js';
import { blockedByParent, PARENT_PATIENCE_MS, type TransactionScope } from '../transaction/index.js';
import type { Command } from './command.js';

/**
 * Whether a write may run into the locks of a transaction that is suspended, and so is waiting for it. Throws if it
 * certainly will. Otherwise the suspended transactions note the write, since their own later writes may conflict with it.
 */
export function mayBlockOnParent(command: Command<unknown>, suspended: TransactionScope | undefined): boolean {
  const { databaseRef, namespace } = command.target;
  let mayBlock = false;
  for (let parent = suspended; parent !== undefined; parent = parent.suspended) {
    const { writeSet } = parent.attempt;
    if (command.documents?.some((document) => writeSet.holds(document))) throw blockedByParent();
    if (namespace !== undefined && command.access !== 'insert')
      parent.attempt.noteSeparateWrite(namespace.key, command.documents);
    const isReachable = namespace !== undefined || parent.tx.connection.client === databaseRef.connection.client;
    mayBlock ||= isReachable && writeSet.mayHoldLocksIn(namespace?.key);
  }
  return mayBlock;
}
/** The server ignores `maxTimeMS` while an upsert waits for a key that a transaction has inserted. */
export function untilParentIsBlamed<Result>(write: Promise<Result>): Promise<Result> {
  return new Promise((resolve, reject) => {
    const giveUp = (): void =>
      reject(blockedByParent(new Error('The server has not answered, and still has the write.')));
    const timer = setTimeout(giveUp, 2 * PARENT_PATIENCE_MS);
    void write.then(resolve, reject).finally(() => clearTimeout(timer));
  });
}
