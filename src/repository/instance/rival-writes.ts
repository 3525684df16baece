import { type Diff, withNumbersGuarded } from '../../codec/index.js';
import { documentKey, scopeFor } from '../../gateway/index.js';
import { storedOf } from './own-document.js';
import type { TrackedInstance } from './state.js';

/**
 * Notes that an instance writes its document. Gives whether the ambient attempt may have written the document in
 * another way too: through a second instance, or by a filter. Isolation does not protect an attempt from itself.
 * Without `strictUpdates` the last write wins, which programs may count on.
 */
export function noteWriter(tracked: TrackedInstance): boolean {
  const { instance, target } = tracked;
  if (!target.databaseRef.connection.strictUpdates) return false;
  const writeSet = scopeFor(target)?.attempt.writeSet;
  if (writeSet === undefined) return false;
  const isOnlyWriter = writeSet.noteWriter(documentKey(target, storedOf(tracked)._id), instance);
  return !isOnlyWriter || writeSet.hasUnexplainedWrites(target.namespace.key);
}

/**
 * Keeps a save from undoing an earlier write of its own transaction. Only numbers are checked: a new number is usually
 * worked out from the loaded one, whereas a second text or date is meant to replace the first.
 */
export function guardAgainstRivals(tracked: TrackedInstance, diff: Diff): Diff {
  if (!noteWriter(tracked)) return diff;
  const fields = new Map([...diff.edits.fields].map(([name, edit]) => [name, withNumbersGuarded(edit)]));
  return { ...diff, edits: { ...diff.edits, fields } };
}
