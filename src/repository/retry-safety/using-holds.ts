import { type Captured, codecOf } from '../../codec/index.js';
import { TacitError } from '../../errors/index.js';
import type { EntitySchema, FieldSchema } from '../../schema/index.js';
import { type Attempt, context, markForVerification, type TransactionRunner } from '../../transaction/index.js';
import { unsafeRetry } from './errors.js';
import { markEditedLate } from '../instance/leftover-edits.js';
import type { SnapshotState } from '../instance/snapshot.js';
import { entitySchemaOf, stateOf, type TrackedInstance } from '../instance/state.js';

/** An instance as it was when a transaction was given it. */
export interface Baseline {
  readonly values: Captured;
  readonly snapshot: SnapshotState;
  /** The fields with unsaved edits, which a refresh keeps. */
  readonly edited: readonly FieldSchema[];
}

/** An open attempt's hold on an instance in its `using`. Two holders would reset each other's edits. */
export interface UsingHold {
  readonly tx: TransactionRunner;
  readonly attempt: Attempt;
  baseline: Baseline;
  /** Resolves when the instance has been refreshed. */
  ready?: Promise<void>;
}

const holds = new WeakMap<object, UsingHold>();
/** The instances that an attempt holds or has held. */
const everHeld = new WeakMap<Attempt, WeakSet<object>>();

export function holdOf(instance: object): UsingHold | undefined {
  return holds.get(instance);
}

/** Holds the instance until the attempt ends or the scope is undone. `isClean` says that no earlier holder has an edit in it to lose. */
export function hold(instance: object, schema: EntitySchema, held: UsingHold, isClean: () => boolean): void {
  const other = holds.get(instance);
  if (other !== undefined && !(isSuspended(other.attempt) && isClean())) throw heldElsewhere(schema, held, other);
  holds.set(instance, held);
  everHeld.set(held.attempt, (everHeld.get(held.attempt) ?? new WeakSet()).add(instance));
  const release = (): void => {
    if (holds.get(instance) !== held) return;
    if (other !== undefined && other.attempt.outcome.value === undefined) holds.set(instance, other);
    else holds.delete(instance);
  };
  held.attempt.undoLog.onEnd(release);
  held.attempt.undoLog.onUndo(release);
}

function isSuspended(attempt: Attempt): boolean {
  let scope = context.current.suspended;
  while (scope !== undefined && scope.attempt !== attempt) scope = scope.suspended;
  return scope !== undefined;
}

/**
 * A save by other work would store the holder's edits too, and the holder's rollback could not take them back. The
 * holder's own callback may save apart from its transaction, since it knows what it has edited.
 */
export function assertNotHeldByOther({ instance, schema }: TrackedInstance): void {
  const attempt = holds.get(instance)?.attempt;
  if (attempt === undefined || attempt === context.current.scope?.attempt || isSuspended(attempt)) return;
  throw new TacitError(
    'STALE_DOCUMENT',
    `This ${schema.name} is in the using of another open transaction, whose edits this save would store too, so ` +
      'nothing was written. Load an instance for each task, or edit this one in a transaction that has it in using.',
  );
}

/** A transaction that takes turns is retried once the holder has ended. Any other transaction fails. */
function heldElsewhere(schema: EntitySchema, { tx, attempt }: UsingHold, other: UsingHold): TacitError {
  const error = new TacitError(
    'STALE_DOCUMENT',
    `This ${schema.name} is in the using of another open transaction, whose edits a reset would lose. ` +
      'Give each transaction an instance of its own.',
  );
  const prepare = (): Promise<void> => new Promise((resolve) => other.attempt.undoLog.onEnd(resolve));
  if (tx.takesTurns) attempt.doom(error, { reason: 'turn', error, prepare });
  return error;
}

/**
 * Work left over from an ended attempt is about to have its save refused, but its edit has been made, after the reset.
 * So the attempt that holds the instance now must be retried. If none does, the instance must be reloaded.
 */
export function noteLateSave(instances: readonly unknown[]): void {
  const attempt = context.current.scope?.attempt;
  if (attempt?.isClosed !== true) return;
  for (const instance of instances as readonly object[]) {
    const held = holds.get(instance);
    if (held === undefined) {
      const wasReset = attempt.outcome.value === 'aborted' && everHeld.get(attempt)?.has(instance) === true;
      if (wasReset && hasEdits(instance)) markEditedLate(stateOf(instance));
    } else if (held.attempt !== attempt) {
      const what = 'is being edited by work left over from an earlier attempt, which was not awaited';
      markForVerification(held.attempt, unsafeRetry(entitySchemaOf(instance), what));
    }
  }
}

function hasEdits(instance: object): boolean {
  const { stored, source } = stateOf(instance);
  if (stored === undefined) return false;
  return codecOf(entitySchemaOf(instance)).changedFields(instance, stored, source?.selection).length > 0;
}
