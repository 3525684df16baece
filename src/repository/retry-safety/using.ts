import { codecOf, sameStored } from '../../codec/index.js';
import { assertWritable, documentKey } from '../../gateway/index.js';
import type { EntitySchema } from '../../schema/index.js';
import {
  type Attempt,
  trackCall,
  retryToVerify,
  type UsingEntry,
  type TransactionRunner,
  type CommitCheck,
} from '../../transaction/index.js';
import { runHooks } from '../hooks.js';
import { adopt, fetchCurrent } from '../instance/reload.js';
import { differsOnRerun, isProgramField, notYetCompared } from './retry-check.js';
import { entitySchemaOf, type Instance, type InstanceState, stateOf } from '../instance/state.js';
import { stale } from '../instance/guarded-write.js';
import { type Baseline, hold, type UsingHold, holdOf } from './using-holds.js';

/** A joining scope's baseline comes after the edits of the code around it, which a rerun makes again. */
class JoinRetryCheck implements CommitCheck {
  readonly #tx: TransactionRunner;
  readonly #schema: EntitySchema;
  readonly #first: Baseline;
  readonly #attempt: number;

  constructor(tx: TransactionRunner, schema: EntitySchema, first: Baseline, attempt: Attempt) {
    this.#tx = tx;
    this.#schema = schema;
    this.#first = first;
    this.#attempt = attempt.number;
  }

  compare(instance: object, attempt: Attempt): void {
    const differing = codecOf(this.#schema).changedSince(instance, this.#first.values).find(isProgramField);
    if (differing === undefined) return;
    const error = differsOnRerun(this.#schema, differing.property);
    attempt.doom(error);
    throw error;
  }

  beforeCommit(attempt: Attempt): void {
    const mayBeEditedTwice = this.#first.edited.length > 0 || this.#first.snapshot.stored === undefined;
    if (attempt.number === 1 || attempt.number !== this.#attempt || !mayBeEditedTwice) return;
    if (this.#first.snapshot.loadedAtAttempt === undefined && this.#tx.verificationAttempts > 0) return;
    retryToVerify(this.#tx, attempt, notYetCompared(this.#schema));
  }
}

class UsingInstance implements UsingEntry {
  readonly document: string | undefined;
  readonly #instance: Instance;
  readonly #state: InstanceState;
  readonly #schema: EntitySchema;
  readonly #baseline: Baseline;
  readonly #isJoining: boolean;

  constructor(instance: Instance, schema: EntitySchema, isJoining: boolean) {
    this.#instance = instance;
    this.#state = stateOf(instance);
    this.#schema = schema;
    this.#isJoining = isJoining;
    this.#baseline = this.#takeBaseline();
    const { source, stored } = this.#baseline.snapshot;
    this.document = source && stored && documentKey(source.target, stored._id);
  }

  prepare(tx: TransactionRunner, attempt: Attempt): Promise<void> {
    const instance = this.#instance;
    const use: UsingHold = { tx, attempt, baseline: this.#baseline };
    hold(instance, this.#schema, use, () => this.#isClean());
    if (this.#isJoining) {
      const check = tx.commitChecks.get(this.#state) as JoinRetryCheck | undefined;
      if (check === undefined)
        tx.commitChecks.set(this.#state, new JoinRetryCheck(tx, this.#schema, this.#baseline, attempt));
      else check.compare(instance, attempt);
    }
    attempt.undoLog.onUndo(() => this.#reset());
    this.#reset();
    this.#state.markFresh();
    return (use.ready = trackCall(() => this.#refresh()));
  }

  #takeBaseline(): Baseline {
    // What another transaction is doing to it just now is no edit of this one's.
    const other = holdOf(this.#instance);
    if (other !== undefined) return { ...other.baseline, edited: [] };
    const codec = codecOf(this.#schema);
    const { stored, source } = this.#state;
    const edited = stored === undefined ? [] : codec.changedFields(this.#instance, stored, source?.selection);
    return { values: codec.capture(this.#instance), snapshot: this.#state.checkpoint(), edited };
  }

  #isClean(): boolean {
    const { stored, written } = this.#state;
    return (
      stored !== undefined &&
      written === undefined &&
      codecOf(this.#schema).changedFields(this.#instance, stored).length === 0
    );
  }

  #reset(): void {
    codecOf(this.#schema).restore(this.#instance, this.#baseline.values);
    this.#state.restore(this.#baseline.snapshot);
  }

  async #refresh(): Promise<void> {
    const schema = this.#schema;
    const { edited, snapshot } = this.#baseline;
    const { source, stored } = snapshot;
    if (source === undefined || stored === undefined) return;
    const subject = { instance: this.#instance, state: this.#state, schema, target: source.target };
    assertWritable(source.target);
    const current = await fetchCurrent(subject);
    const guarded = edited.length > 0 && schema.version !== undefined ? [...edited, schema.version] : edited;
    const overtaken = guarded.find((field) => !sameStored(stored[field.stored] ?? null, current[field.stored] ?? null));
    if (overtaken !== undefined) throw stale(schema, overtaken.property);
    const assigned = edited.find(({ role }) => role === 'version');
    if (assigned !== undefined) throw stale(schema, assigned.property);
    adopt(subject, current, edited.length === 0 ? undefined : schema.fields.filter((field) => !edited.includes(field)));
    await runHooks(this.#instance, schema, 'afterLoad');
  }
}

/** Takes an instance that is named in `using`. `joining` is the attempt of a scope that joins. */
export function createUsingEntry(instance: object, joining: Attempt | undefined): UsingEntry | undefined {
  const schema = entitySchemaOf(instance);
  const use = holdOf(instance);
  if (joining === undefined || (use ? use.attempt !== joining : !stateOf(instance).isLoadedIn(joining))) {
    return new UsingInstance(instance as Instance, schema, joining !== undefined);
  }
  // It is fresh already, or a sibling scope is refreshing it.
  const ready = use?.ready;
  return ready && { document: undefined, prepare: () => ready };
}
