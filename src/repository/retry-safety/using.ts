import type { Document } from 'mongodb';
import { codecOf, sameStored } from '../../codec/index.js';
import { TacitError } from '../../errors/index.js';
import { assertWritable, documentKey } from '../../gateway/index.js';
import type { EntitySchema, FieldSchema } from '../../schema/index.js';
import { type Attempt, trackCall, type UsingEntry, type TransactionRunner } from '../../transaction/index.js';
import { runHooks } from '../hooks.js';
import { assertNotEditedLate, clearEditedLate } from '../instance/leftover-edits.js';
import { adopt, fetchCurrent } from '../instance/reload.js';
import { checkJoiningBaseline } from './join-check.js';
import { entitySchemaOf, type Instance, type InstanceState, stateOf } from '../instance/state.js';
import { stale } from '../instance/own-document.js';
import { type Baseline, hold, type UsingHold, holdOf } from './using-holds.js';

/** Whether the program can edit the value through a variable of its own. */
function isEditable(value: unknown): boolean {
  return typeof value === 'object' && value !== null && !('_bsontype' in value);
}

function editedOutdated(schema: EntitySchema, property: string): TacitError {
  return new TacitError(
    'STALE_DOCUMENT',
    `The transaction has edited an object that was taken from "${property}" of this ${schema.name} before using ` +
      'refreshed that field, so nothing is stored. Take the object from the instance inside the transaction.',
  );
}

class UsingInstance implements UsingEntry {
  readonly document: string | undefined;
  readonly #instance: Instance;
  readonly #state: InstanceState;
  readonly #schema: EntitySchema;
  #baseline: Baseline;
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
    const held: UsingHold = { tx, attempt, baseline: this.#baseline };
    hold(instance, this.#schema, held, () => this.#isClean());
    held.baseline = this.#currentBaseline();
    if (this.#isJoining) checkJoiningBaseline(held, instance, this.#schema);
    attempt.undoLog.onUndo(() => this.#reset());
    this.#reset();
    this.#state.markFresh();
    return (held.ready = trackCall(() => this.#refresh(tx, attempt)));
  }

  #takeBaseline(): Baseline {
    // What another transaction is doing to the instance just now is no edit of this transaction's.
    const other = holdOf(this.#instance);
    if (other !== undefined) return { ...other.baseline, edited: [] };
    assertNotEditedLate(this.#state, this.#schema);
    const codec = codecOf(this.#schema);
    const { stored, source } = this.#state;
    const edited = stored === undefined ? [] : codec.changedFields(this.#instance, stored, source?.selection);
    return { values: codec.capture(this.#instance), snapshot: this.#state.checkpoint(), edited };
  }

  /** If another writer has stored the instance since the call, a reset would have the same edits written again. */
  #currentBaseline(): Baseline {
    const { snapshot, edited } = this.#baseline;
    const { written } = this.#state;
    if (written === undefined || written === snapshot.written) return this.#baseline;
    if (edited[0] !== undefined) throw stale(this.#schema, edited[0].property);
    const values = codecOf(this.#schema).capture(this.#instance);
    return (this.#baseline = { values, snapshot: this.#state.checkpoint(), edited });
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
    clearEditedLate(this.#state);
  }

  /** The fields whose objects show `current` already. Those objects stay, since the program may hold them. */
  #upToDate(stored: Document, current: Document): FieldSchema[] {
    const { source } = this.#baseline.snapshot;
    // A snapshot that the program has supplied may lack the stored types.
    if (source?.isHearsay === true) return [];
    const codec = codecOf(this.#schema);
    return this.#schema.fields.filter(
      ({ property, stored: name }) =>
        isEditable(this.#instance[property]) &&
        (source?.selection === undefined || source.selection.get(property) === true) &&
        sameStored(stored[name], current[name]) &&
        codec.changedFields(this.#instance, current, undefined, property).length === 0,
    );
  }

  /** No save would see an edit of an object that the refresh takes out of the instance. */
  #watchReplaced(tx: TransactionRunner, attempt: Attempt, fields: readonly FieldSchema[]): void {
    for (const { property } of fields) {
      const [old, memento] = [this.#instance[property], this.#baseline.values.get(property)];
      if (!isEditable(old) || memento === undefined) continue;
      tx.addCommitCheck({
        beforeCommit: (committing) => {
          if (committing === attempt && this.#instance[property] !== old && !memento.matches(old, new Map()))
            throw editedOutdated(this.#schema, property);
        },
      });
    }
  }

  async #refresh(tx: TransactionRunner, attempt: Attempt): Promise<void> {
    const schema = this.#schema;
    const { edited, snapshot, values } = this.#baseline;
    const { source, stored } = snapshot;
    if (source === undefined || stored === undefined) return;
    const tracked = { instance: this.#instance, state: this.#state, schema, target: source.target };
    assertWritable(source.target);
    const current = await fetchCurrent(tracked);
    const guarded = edited.length > 0 && schema.version !== undefined ? [...edited, schema.version] : edited;
    const overtaken = guarded.find((field) => !sameStored(stored[field.stored] ?? null, current[field.stored] ?? null));
    if (overtaken !== undefined) throw stale(schema, overtaken.property);
    const assigned = edited.find(({ role }) => role === 'version');
    if (assigned !== undefined) throw stale(schema, assigned.property);
    const kept = [...edited, ...this.#upToDate(stored, current)];
    const replaced = schema.fields.filter((field) => !kept.includes(field));
    this.#watchReplaced(tx, attempt, replaced);
    adopt(tracked, current, kept.length === 0 ? undefined : replaced);
    if (schema.hooks.afterLoad.length === 0) return;
    // A load hook gets stored values, as in any load. An edit may be that hook's own work, such as a decrypted text.
    const codec = codecOf(schema);
    if (edited.length > 0) codec.hydrateInto(this.#instance, current, edited);
    await runHooks(this.#instance, schema, 'afterLoad');
    if (!attempt.isClosed) codec.restore(this.#instance, values, edited);
  }
}

/** Takes an instance that is named in `using`. `joining` is the attempt of a scope that joins. */
export function createUsingEntry(instance: object, joining: Attempt | undefined): UsingEntry {
  const schema = entitySchemaOf(instance);
  const held = holdOf(instance);
  if (joining === undefined || (held ? held.attempt !== joining : !stateOf(instance).isLoadedIn(joining))) {
    return new UsingInstance(instance as Instance, schema, joining !== undefined);
  }
  // The instance is fresh already, or a sibling scope is refreshing the instance.
  const prepare = async (): Promise<void> => {
    await held?.ready;
    if (joining.savepoints.size === 0) return;
    // A nested scope that is rolled back takes its edits with it.
    const values = codecOf(schema).capture(instance);
    joining.undoLog.onUndo(() => codecOf(schema).restore(instance, values));
  };
  return { document: undefined, prepare };
}
