import type { Captured } from '../../codec/index.js';
import { TacitError } from '../../errors/index.js';
import type { EntitySchema, FieldSchema } from '../../schema/index.js';
import { type Attempt, context, doomForCheck, type Run } from '../../transaction/index.js';
import { unsafeRetry } from './retry-check.js';
import { entitySchemaOf, type Standing } from '../instance/state.js';

/** An instance as it was when a transaction was given it. */
export interface Baseline {
  readonly values: Captured;
  readonly standing: Standing;
  /** The fields with unsaved edits, which a refresh keeps. */
  readonly edited: readonly FieldSchema[];
}

/** An open attempt's hold on an instance in its `using`. There is one at a time, as each would reset the other's edits. */
export interface Use {
  readonly run: Run;
  readonly attempt: Attempt;
  readonly baseline: Baseline;
  /** Resolves when the instance has been refreshed. */
  ready?: Promise<void>;
}

const uses = new WeakMap<object, Use>();

export function useOf(instance: object): Use | undefined {
  return uses.get(instance);
}

/** Holds the instance until the attempt ends. `isClean` says that no earlier holder has an edit in it to lose. */
export function hold(instance: object, schema: EntitySchema, use: Use, isClean: () => boolean): void {
  const other = uses.get(instance);
  if (other !== undefined && !(isSuspended(other.attempt) && isClean())) throw giveWay(schema, use, other);
  uses.set(instance, use);
  use.attempt.journal.onEnd(() => {
    if (uses.get(instance) !== use) return;
    if (other !== undefined && other.attempt.fate.outcome === undefined) uses.set(instance, other);
    else uses.delete(instance);
  });
}

function isSuspended(attempt: Attempt): boolean {
  let frame = context.current.suspended;
  while (frame !== undefined && frame.attempt !== attempt) frame = frame.suspended;
  return frame !== undefined;
}

/** A transaction that takes turns runs again once the holder has ended. For any other, the error stands. */
function giveWay(schema: EntitySchema, { run, attempt }: Use, other: Use): TacitError {
  const error = new TacitError(
    'STALE_DOCUMENT',
    `This ${schema.name} is in the using of another open transaction, whose edits a reset would lose. ` +
      'Give each transaction an instance of its own.',
  );
  const prepare = (): Promise<void> => new Promise((resolve) => other.attempt.journal.onEnd(resolve));
  if (run.takesTurns) attempt.doom(error, { reason: 'turn', error, prepare });
  return error;
}

/**
 * Work left over from an earlier attempt is about to have its save refused, but its edit has been made, after the
 * reset. So the attempt that holds the instance now must run again.
 */
export function noteLateSave(instances: readonly unknown[]): void {
  const { frame } = context.current;
  if (frame?.attempt.isClosed !== true) return;
  for (const instance of instances) {
    const use = uses.get(instance as object);
    if (use === undefined || use.attempt === frame.attempt) continue;
    const what = 'is being edited by work left over from an earlier attempt, which was not awaited';
    doomForCheck(use.run, use.attempt, unsafeRetry(entitySchemaOf(instance), what));
  }
}
