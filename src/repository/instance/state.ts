import type { Document } from 'mongodb';
import type { Selection } from '../../codec/index.js';
import { TacitError } from '../../errors/index.js';
import { frameFor } from '../../gateway/index.js';
import { classSchemaOf, type EntitySchema } from '../../schema/index.js';
import { type Attempt, attemptClock, blockedByParent, context, type Fate } from '../../transaction/index.js';
import type { ModelTarget } from '../target/resolver.js';

export type Instance = Record<string, unknown>;

/** Where and when a snapshot was taken. All the instances of one read share it. */
export interface Origin {
  readonly target: ModelTarget;
  readonly selection: Selection | undefined;
  /** Of the attempt that took it, whose isolation vouches for it while that runs. */
  readonly fate: Fate | undefined;
  /** Whether it may hold writes of that attempt's. */
  readonly mayBeUncommitted: boolean;
}

/** The part of an instance's state that a rollback puts back. */
export interface Standing {
  /** Undefined, like `stored`, while the instance is new. */
  origin: Origin | undefined;
  /** The document as last read or written. It is never changed, only replaced. */
  stored: Document | undefined;
  /** The attempt clock when it was built or last loaded; undefined for a plain class built with `new`. */
  bornAt: number | undefined;
  /** Of the attempt that last wrote it, and what that did. */
  written: { readonly fate: Fate | undefined; readonly kind: 'insert' | 'update' | 'delete' } | undefined;
}

/** A save, delete or reload that is under way. */
export interface Activity {
  readonly attempt: Attempt | undefined;
  isPastHooks: boolean;
  waiters: (() => void)[] | undefined;
}

export interface InstanceState extends Standing {
  activities: Activity[] | undefined;
  /** The id of an insert that was undone. The next one takes it again, since other instances may refer to it. */
  reservedId: unknown;
}

class Carrier {
  constructor(instance: object) {
    return instance;
  }
}

/** Puts a private field on an object of any class: nothing can see it, and it costs far less than a WeakMap entry. */
class Slot extends Carrier {
  /** A number stands for the `bornAt` of an instance that has no other state yet. */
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
  origin: Origin | undefined,
  stored: Document | undefined,
  bornAt?: number,
): InstanceState {
  const state = { origin, stored, bornAt, written: undefined, activities: undefined, reservedId: undefined };
  Slot.set(instance, state);
  return state;
}

export function noteBirth(instance: object): void {
  Slot.set(instance, attemptClock());
}

export function track(instance: object, origin: Origin, stored: Document): void {
  attach(instance, origin, stored, attemptClock());
}

export function stateOf(instance: object): InstanceState {
  const value = Slot.get(instance);
  return typeof value === 'object' ? value : attach(instance, undefined, undefined, value);
}

/** The origin of what has just been read from `target`. */
export function originOf(target: ModelTarget, selection?: Selection): Origin {
  const attempt = frameFor(target)?.attempt;
  // A closed attempt has forgotten what it wrote.
  const mayBeUncommitted =
    attempt !== undefined && (attempt.isClosed || attempt.footprint.mayHaveChanged(target.namespace.key));
  return { target, selection, fate: attempt?.fate, mayBeUncommitted };
}

export function standingOf({ origin, stored, bornAt, written }: Standing): Standing {
  return { origin, stored, bornAt, written };
}

/** Whether an instance was built or loaded during `attempt`, so that no earlier attempt can have edited it. */
export function isBornIn(state: Standing, attempt: Attempt): boolean {
  return state.bornAt !== undefined && state.bornAt >= attempt.startedAt;
}

/** An instance with all that writing it needs. */
export interface Subject {
  readonly instance: Instance;
  readonly state: InstanceState;
  /** Of the instance's own class, which may be a variant. */
  readonly schema: EntitySchema;
  readonly target: ModelTarget;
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
function assertNotHeldElsewhere(fate: Fate | undefined, schema: EntitySchema): void {
  if (fate === undefined || fate.outcome !== undefined) return;
  const { frame, suspended } = context.current;
  if (frame?.attempt.fate === fate) return;
  for (let parent = suspended; parent !== undefined; parent = parent.suspended) {
    if (parent.attempt.fate === fate) throw blockedByParent();
  }
  throw new TacitError(
    'STALE_DOCUMENT',
    `This ${schema.name} has been saved by another transaction, which is still open and may roll back. Wait for it, ` +
      'load an instance for each transaction, or pass it in the using of both.',
  );
}

/** Throws if the snapshot may hold what was never committed. */
export function assertTrustworthy({ state: { origin, written }, schema }: Subject): void {
  assertNotHeldElsewhere(written?.fate, schema);
  const outcome = origin?.mayBeUncommitted ? origin.fate?.outcome : undefined;
  const isInDoubt = outcome === 'unknown' || written?.fate?.outcome === 'unknown';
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
