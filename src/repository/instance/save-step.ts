import type { Document } from 'mongodb';
import { castAssigned, codecOf, type Diff, EditLog, Validation } from '../../codec/index.js';
import { scopeFor } from '../../gateway/index.js';
import { type EntitySchema, type HookName, someField } from '../../schema/index.js';
import { hasHooks, type HookWrite, runHooks } from '../hooks.js';
import { withoutHookValues } from '../retry-safety/hook-values.js';
import { needsRetryCheck, recordSave } from '../retry-safety/retry-check.js';
import { assertNotHeldByOther } from '../retry-safety/using-holds.js';
import { assertInsertHasTenant, assertTenantStays } from '../tenancy/instances.js';
import { applyAssignedRelations } from './assigned-relations.js';
import { stale, storedOf } from './own-document.js';
import { stamp } from './insert.js';
import { LateEdits } from './late-edits.js';
import { guardAgainstRivals } from './rival-writes.js';
import { assertTrustworthy, type TrackedInstance } from './state.js';

export const BEFORE_WRITE = ['beforeSave', 'beforeCreate', 'beforeUpdate', 'afterValidate'] as const;

const readsEarly = new WeakMap<EntitySchema, boolean>();

/** Whether a hook, or a validator through `this`, may read a value before encoding has cast it. */
function needsEarlyCast(schema: EntitySchema): boolean {
  let needs = readsEarly.get(schema);
  if (needs === undefined) {
    needs = hasHooks(schema, BEFORE_WRITE) || someField([schema], ({ rules }) => typeof rules.validate === 'function');
    readsEarly.set(schema, needs);
  }
  return needs;
}

/** One instance's way through a save. */
export class SaveStep {
  readonly tracked: TrackedInstance;
  readonly check: Validation;
  unstamp: (() => void) | undefined;
  /** Set for an insert. */
  document: Document | undefined;
  /** Set for an update that has something to store. */
  diff: Diff | undefined;
  /** The snapshot that the save started from. */
  #stored: Document | undefined;
  #hookEdits: EditLog | undefined;
  #lateEdits: LateEdits | undefined;
  /** The document as the program left it, if hooks run and a retry has to save the same. */
  #beforeHooks: Document | undefined;

  constructor(tracked: TrackedInstance, check: Validation | undefined) {
    this.tracked = tracked;
    this.check = check ?? new Validation(tracked.schema.name);
  }

  get isDue(): boolean {
    return this.document !== undefined || this.diff !== undefined;
  }

  prepare(touch: boolean): void {
    const { tracked } = this;
    assertTrustworthy(tracked);
    if (tracked.state.stored === undefined) this.unstamp = stamp(tracked, touch);
    else this.#stored = storedOf(tracked);
    if (needsEarlyCast(tracked.schema)) castAssigned(tracked.instance, this.#stored);
  }

  async runBeforeHooks(): Promise<void> {
    const { tracked } = this;
    const { instance, schema, state, target } = tracked;
    // A hook may yet mend a relation, by saving the related instance, so `encode` reports what is wrong.
    applyAssignedRelations(tracked, undefined);
    const scope = scopeFor(target);
    if (scope !== undefined && needsRetryCheck(scope, tracked))
      this.#beforeHooks = codecOf(schema).preview(instance, state.stored);
    await this.#runHooks('beforeSave');
    if (state.stored === undefined) await this.#runHooks('beforeCreate');
    else if (schema.hooks.beforeUpdate.length > 0) {
      const changed = codecOf(schema).changedFields(instance, state.stored, state.source?.selection);
      if (changed.length > 0) await this.#runHooks('beforeUpdate');
    }
  }

  /** Encodes and validates. Async validators are left to `check`. */
  encode(check = this.check): void {
    if (this.#hookEdits === undefined) this.#encode(check);
    else this.#hookEdits.whileCasting(() => this.#encode(check));
  }

  /** Call it as soon as the instance is encoded, and `releaseLateEdits` whatever follows. */
  holdLateEdits(): void {
    if (this.isDue && this.tracked.schema.hooks.afterValidate.length > 0) this.#lateEdits = new LateEdits(this.tracked);
  }

  releaseLateEdits(): void {
    this.#lateEdits?.release();
  }

  /** The rules have judged what the program gave. They would refuse what these hooks make of it, such as a hash. */
  async runAfterValidate(): Promise<void> {
    if (this.#lateEdits === undefined) return;
    const check = new Validation(this.tracked.schema.name, 'types as is');
    await this.#lateEdits.without(
      () => this.#runHooks('afterValidate'),
      () => this.encode(check),
    );
    check.finishNow();
  }

  checkBeforeSending(): void {
    const { tracked, document, diff } = this;
    const { schema, target } = tracked;
    if (this.isDue) assertNotHeldByOther(tracked);
    if (document !== undefined) assertInsertHasTenant(schema, document);
    else if (diff !== undefined) assertTenantStays(schema, diff);
    // A version that the program has assigned, from a form perhaps, is the one that it expects to be stored.
    const version = diff?.changes.find(({ field }) => field.role === 'version');
    if (version !== undefined) throw stale(schema, version.property);
    const scope = scopeFor(target);
    if (scope === undefined) return;
    if (diff !== undefined) this.diff = guardAgainstRivals(tracked, diff);
    if (!needsRetryCheck(scope, tracked)) return;
    const changes = document
      ? schema.fields.map((field) => ({ path: field.stored, property: field.property, field }))
      : (diff?.changes ?? []);
    const saved = document ?? diff?.next ?? storedOf(tracked);
    recordSave(scope, tracked, {
      document: this.#beforeHooks ? withoutHookValues(scope.attempt, tracked, saved, this.#beforeHooks) : saved,
      changes,
    });
  }

  async runAfterHooks(): Promise<void> {
    const { instance, state } = this.tracked;
    const { before, after } = this.tracked.write ?? { before: state.stored, after: state.stored as Document };
    const fields = this.diff && [...new Set(this.diff.changes.map(({ field }) => field))];
    const write = { instance, before, after, fields };
    if (this.document !== undefined) await this.#runHooks('afterCreate', write);
    else if (this.diff !== undefined && this.diff.changes.length > 0) await this.#runHooks('afterUpdate', write);
    await this.#runHooks('afterSave', write);
  }

  /** For a save that has failed without writing the instance. A hook that has saved the instance itself has kept its edits. */
  takeBack(): void {
    if (this.tracked.state.stored !== this.#stored) return;
    this.#hookEdits?.takeBack();
    this.unstamp?.();
  }

  #encode(check: Validation): void {
    const { instance, schema, state } = this.tracked;
    const codec = codecOf(schema);
    applyAssignedRelations(this.tracked, check);
    if (state.stored === undefined) this.document = codec.encode(instance, check);
    else this.diff = codec.diff(instance, storedOf(this.tracked), check, state.source?.selection);
  }

  #runHooks(name: HookName, write?: HookWrite): Promise<void> | undefined {
    const { instance, schema, target } = this.tracked;
    if (schema.hooks[name].length === 0) return undefined;
    const attempt = scopeFor(target)?.attempt;
    // Only a rollback takes back a save that has been written.
    if (attempt === undefined && write !== undefined) return runHooks(instance, schema, name, undefined, write);
    if (this.#hookEdits === undefined) {
      const log = (this.#hookEdits = new EditLog(instance, schema));
      attempt?.undoLog.onUndo(() => log.takeBack());
    }
    return runHooks(instance, schema, name, this.#hookEdits, write);
  }
}
