import type { Document } from 'mongodb';
import { TacitError } from '../../errors/index.js';
import type { EntitySchema } from '../../schema/index.js';
import type { Snapshot } from './snapshot.js';

/** For an instance that a rolled-back transaction has gone on to edit, the document that it had then. A reload replaces that. */
const editedLate = new WeakMap<Snapshot, Document>();

export function markEditedLate(state: Snapshot): void {
  if (state.stored !== undefined) editedLate.set(state, state.stored);
}

export function clearEditedLate(state: Snapshot): void {
  editedLate.delete(state);
}

/** Such an edit would pass for the program's own, and be stored though its transaction was rolled back. */
export function assertNotEditedLate(state: Snapshot, schema: EntitySchema): void {
  const marked = editedLate.get(state);
  if (marked === undefined || marked !== state.stored) return;
  throw new TacitError(
    'STALE_DOCUMENT',
    `This ${schema.name} was edited by a transaction's callback that went on after the rollback, as after a timeout. ` +
      'Saving it would store a part of that transaction. Call reload() first.',
  );
}
