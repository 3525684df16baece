import { codecOf } from '../../codec/index.js';
import { type Attempt, context } from '../../transaction/index.js';
import { entitySchemaOf, stateOf } from '../instance/state.js';
import { skippedOnRetry } from './errors.js';
import { isProgramField } from './save-history.js';
import { holdOf, noteLateSave } from './using-holds.js';

/** Is called before a save is admitted. An attempt that refuses the save leaves the edits in the instances all the same. */
export function noteIfRefused(instances: readonly unknown[]): void {
  const { scope } = context.current;
  if (scope === undefined) return;
  const { tx, attempt } = scope;
  if (attempt.isClosed) return noteLateSave(instances);
  // Only a callback that has caught a conflict gets this far. Its retry sees the edits, and may skip the save for that.
  if (attempt.retry === undefined) return;
  for (const instance of instances) {
    const beforeCommit = skipCheck(instance, attempt);
    if (beforeCommit !== undefined) tx.addCommitCheck({ beforeCommit });
  }
}

function skipCheck(instance: unknown, refusing: Attempt): ((retry: Attempt) => void) | undefined {
  if (typeof instance !== 'object' || instance === null || holdOf(instance)?.attempt === refusing) return undefined;
  const state = stateOf(instance);
  const { stored, source } = state;
  if (stored === undefined || source === undefined || state.isLoadedIn(refusing)) return undefined;
  const schema = entitySchemaOf(instance);
  const edited = codecOf(schema).changedFields(instance, stored, source.selection).find(isProgramField);
  if (edited === undefined) return undefined;
  return (retry) => {
    if (state.written?.outcome !== retry.outcome && !state.isLoadedIn(retry))
      throw skippedOnRetry(schema, edited.property);
  };
}
