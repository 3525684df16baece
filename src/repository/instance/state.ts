import type { Document } from 'mongodb';
import { type Packed, type Selection, showsDefault } from '../../codec/index.js';
import { TacitError } from '../../errors/index.js';
import { scopeFor } from '../../gateway/index.js';
import { classSchemaOf, type EntitySchema } from '../../schema/index.js';
import { attemptClock, blockedByParent, context, type AttemptOutcome } from '../../transaction/index.js';
import type { HookWrite } from '../hooks.js';
import type { ModelTarget } from '../target/resolver.js';
import type { PendingOperation } from './instance-lock.js';
import { assertNotEditedLate } from './leftover-edits.js';
import { Snapshot, type SnapshotSource } from './snapshot.js';

export type Instance = Record<string, unknown>;

export class InstanceState extends Snapshot {
  pending: PendingOperation[] | undefined;
  /** The id of an insert that was undone. The next insert takes the same id, since other instances may refer to it. */
  reservedId: unknown;
}

class Carrier {
  constructor(instance: object) {
    return instance;
  }
}

/** Puts a private field on an object of any class: nothing can see it, and it costs far less than a WeakMap entry. */
class Slot extends Carrier {
  /** A number stands for the `loadedAtAttempt` of an instance that has no other state yet. */
  #value: InstanceState | number;

  private constructor(instance: object, value: InstanceState | number) {
    super(instance);
    this.#value = value;
  }

  static get(instance: object): InstanceState | number | undefined {
    return #value in instance ? instance.#value : undefined;
  }

  static set(instance: object, value: InstanceState | number): void {
    if (#value in instance) instance.#value = value;
    else new Slot(instance, value);
  }
}

function attach(
  instance: object,
  source: SnapshotSource | undefined,
  stored: Document | Packed | undefined,
  loadedAtAttempt?: number,
): InstanceState {
  const state = new InstanceState(source, stored, loadedAtAttempt);
  Slot.set(instance, state);
  return state;
}

export function noteBuilt(instance: object): void {
  Slot.set(instance, attemptClock());
}

export function track(instance: object, source: SnapshotSource, stored: Document | Packed): void {
  attach(instance, source, stored, attemptClock());
}

export function stateOf(instance: object): InstanceState {
  const value = Slot.get(instance);
  return typeof value === 'object' ? value : attach(instance, undefined, undefined, value);
}

/** Whether `value` is an instance that a projection loaded, or that `fromDocument` has had to complete with defaults. */
export function wasLoadedInPart(value: unknown): boolean {
  const state = typeof value === 'object' && value !== null ? Slot.get(value) : undefined;
  const source = typeof state === 'object' ? state.source : undefined;
  return source?.selection !== undefined || (source?.isHearsay === true && showsDefault(value));
}

/** The source of what has just been read from `target`. */
export function sourceOf(target: ModelTarget, selection?: Selection): SnapshotSource {
  const attempt = scopeFor(target)?.attempt;
  // A closed attempt has forgotten what it wrote.
  const mayBeUncommitted =
    attempt !== undefined && (attempt.isClosed || attempt.writeSet.mayHaveChanged(target.namespace.key));
  const source = { target, selection, outcome: attempt?.outcome, mayBeUncommitted };
  if (attempt !== undefined && attempt.savepoints.size > 0) {
    // The reads of a nested scope are not sent again, so no isolation protects what they gave.
    const { isolationLosses } = attempt.traffic;
    attempt.undoLog.onUndo(() => {
      if (attempt.traffic.isolationLosses > isolationLosses) source.outcome = { value: 'aborted' };
    });
  }
  return source;
}

/** An instance with all that writing it needs. */
export interface TrackedInstance {
  readonly instance: Instance;
  readonly state: InstanceState;
  /** Of the instance's own class, which may be a variant. */
  readonly schema: EntitySchema;
  readonly target: ModelTarget;
  /** Set once the call that made this object has written the instance. */
  write?: HookWrite;
}

export function entitySchemaOf(instance: unknown, expected?: EntitySchema): EntitySchema {
  if (typeof instance === 'object' && instance !== null) {
    if (expected !== undefined && instance.constructor === expected.target) return expected;
    const schema = classSchemaOf(instance) as EntitySchema | undefined;
    const fits = expected === undefined || (instance instanceof expected.target && schema?.root === expected.root);
    if (schema?.root !== undefined && fits) return schema;
  }
  const name = expected?.name ?? 'an @Entity class';
  throw new TacitError(
    'INVALID_ARGUMENT',
    `This is not an instance of ${name}. Pass one that was loaded or built with new; create() takes plain data.`,
  );
}

/** What another open transaction has saved is in the snapshot, so a save from here would take it to be stored. */
function assertNotHeldElsewhere(outcome: AttemptOutcome | undefined, schema: EntitySchema): void {
  if (outcome === undefined || outcome.value !== undefined) return;
  const { scope, suspended } = context.current;
  if (scope?.attempt.outcome === outcome) return;
  for (let parent = suspended; parent !== undefined; parent = parent.suspended) {
    if (parent.attempt.outcome === outcome) throw blockedByParent();
  }
  throw new TacitError(
    'STALE_DOCUMENT',
    `This ${schema.name} has been saved by another transaction, which is still open and may roll back. Wait for it, ` +
      'load an instance for each transaction, or pass it in the using of both.',
  );
}

/** Throws if the instance or its snapshot may hold what was never committed. */
export function assertTrustworthy({ state, schema }: TrackedInstance): void {
  const { source, written } = state;
  assertNotEditedLate(state, schema);
  assertNotHeldElsewhere(written?.outcome, schema);
  const outcome = source?.mayBeUncommitted ? source.outcome?.value : undefined;
  const isInDoubt = outcome === 'unknown' || written?.outcome?.value === 'unknown';
  if (!isInDoubt && outcome !== 'aborted') return;
  const why = isInDoubt
    ? 'was part of a transaction whose commit result is unknown'
    : 'was loaded in a transaction that had written its collection and then rolled back';
  throw new TacitError(
    'STALE_DOCUMENT',
    `This ${schema.name} ${why}, so it may show values that are not stored. Call reload() before save().`,
  );
}

const ABSENT = Symbol('absent');

/** Assigns `values` by property, and keeps the object for the step that it returns, which undoes that. */
export function assign(instance: Instance, values: Document): () => void {
  for (const property in values) {
    const before = property in instance ? instance[property] : ABSENT;
    instance[property] = values[property];
    values[property] = before;
  }
  return () => {
    for (const property in values) {
      if (values[property] === ABSENT) Reflect.deleteProperty(instance, property);
      else instance[property] = values[property];
    }
  };
}
