import { TacitError } from '../../errors/index.js';
import { type EntitySchema, someField } from '../../schema/index.js';
import { type Attempt, context } from '../../transaction/index.js';
import { LockHolder } from './lock-holder.js';
import type { TrackedInstance } from './state.js';

/** A save, delete or reload that is under way. */
export class PendingOperation extends LockHolder {
  readonly attempt: Attempt | undefined = context.current.scope?.attempt;
  isPastHooks = false;
}

const runsProgramCode = new WeakMap<EntitySchema, boolean>();

/** Whether hooks or validators may run under an instance's lock. Other models do not pay for the ambient context. */
function mayCallBack({ schema }: TrackedInstance): boolean {
  let result = runsProgramCode.get(schema);
  if (result === undefined) {
    const hasHooks = Object.values(schema.hooks).some((methods) => methods.length > 0);
    runsProgramCode.set(
      schema,
      (result = hasHooks || someField([schema], ({ rules }) => rules.validate !== undefined)),
    );
  }
  return result;
}

/** Resolves when an overlapping operation of the same attempt has ended; undefined if there is none to wait for. */
function obstacle(
  allTracked: readonly TrackedInstance[],
  own: PendingOperation,
  waitsForHooks: boolean,
): Promise<void> | undefined {
  for (const { state, schema } of allTracked) {
    if (state.pending === undefined) continue;
    for (const other of state.pending) {
      // An operation in another transaction may be waiting for this transaction's locks. The server judges those.
      if (other === own || other.attempt !== own.attempt || !(waitsForHooks || other.isPastHooks)) continue;
      const ended = own.waitFor(other);
      if (ended !== undefined) return ended;
      if (other.isPastHooks) throw writtenDuringValidation(schema);
    }
  }
  return undefined;
}

function writtenDuringValidation(schema: EntitySchema): TacitError {
  return new TacitError(
    'INVALID_MODEL',
    `This ${schema.name} cannot be saved, deleted or reloaded from here: its own save has been validated, or is being ` +
      'validated, and waits for this call. Make the call in a @BeforeSave or an @AfterSave hook instead.',
  );
}

/**
 * Runs `before`, then `write`, so that two writes of one instance never start from the same snapshot. A call from a
 * hook does not wait for other calls' hooks, which may be waiting for that call. `onFailure` runs before the instances are
 * released.
 */
export function exclusively<Result>(
  allTracked: readonly TrackedInstance[],
  before: () => Promise<void> | undefined,
  write: () => Promise<Result>,
  onFailure?: () => void,
): Promise<Result> {
  const operation = new PendingOperation();
  if (!allTracked.some(mayCallBack)) return runLocked(allTracked, operation, before, write, onFailure);
  return operation.run(() => runLocked(allTracked, operation, before, write, onFailure));
}

async function runLocked<Result>(
  allTracked: readonly TrackedInstance[],
  operation: PendingOperation,
  before: () => Promise<void> | undefined,
  write: () => Promise<Result>,
  onFailure: (() => void) | undefined,
): Promise<Result> {
  let waiting: Promise<void> | undefined;
  while ((waiting = obstacle(allTracked, operation, !context.current.inHook))) await waiting;
  for (const { state } of allTracked) (state.pending ??= []).push(operation);
  try {
    if ((waiting = before())) {
      await waiting;
      while ((waiting = obstacle(allTracked, operation, false))) await waiting;
    }
    operation.isPastHooks = true;
    return await write();
  } catch (error) {
    onFailure?.();
    throw error;
  } finally {
    for (const { state } of allTracked) {
      state.pending = state.pending?.length === 1 ? undefined : state.pending?.filter((other) => other !== operation);
    }
    operation.release();
  }
}
