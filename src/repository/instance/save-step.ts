import type { Document } from 'mongodb';
import { codecOf, type Diff, EditLog, Validation } from '../../codec/index.js';
import { scopeFor } from '../../gateway/index.js';
import type { HookName } from '../../schema/index.js';
import { runHooks } from '../hooks.js';
import { needsRetryCheck, recordSave } from '../retry-safety/retry-check.js';
import { assertInsertHasTenant, assertTenantStays } from '../tenancy/instances.js';
import { applyAssignedRelations } from './assigned-relations.js';
import { stale, storedOf } from './guarded-write.js';
import { stamp } from './insert.js';
import { assertTrustworthy, type TrackedInstance } from './state.js';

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
  /** The document as the program left it, if hooks run and a retry has to save the same. */
  #beforeHooks: Document | undefined;

  constructor(tracked: TrackedInstance, check: Validation | undefined) {
    this.tracked = tracked;
    this.check = check ?? new Validation(tracked.schema.name);
  }

  get isDue(): boolean {
    return this.document !== undefined || this.diff !== undefined;
  }

  prepare(): void {
    const { tracked } = this;
    assertTrustworthy(tracked);
    if (tracked.state.stored === undefined) this.unstamp = stamp(tracked);
    else this.#stored = storedOf(tracked);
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
  encode(): void {
    if (this.#hookEdits === undefined) this.#encode();
    else this.#hookEdits.whileCasting(() => this.#encode());
  }

  checkBeforeSending(): void {
    const { tracked, document, diff } = this;
    const { schema, state, target } = tracked;
    if (document !== undefined) assertInsertHasTenant(schema, document);
    else if (diff !== undefined) assertTenantStays(schema, diff);
    // A version that the program has assigned, from a form perhaps, is the one that it expects to be stored.
    const version = diff?.changes.find(({ field }) => field.role === 'version');
    if (version !== undefined) throw stale(schema, version.property);
    const scope = scopeFor(target);
    if (scope === undefined || !needsRetryCheck(scope, tracked)) return;
    const changes = document
      ? schema.fields.map((field) => ({ path: field.stored, property: field.property, field }))
      : (diff?.changes ?? []);
    recordSave(scope, tracked, {
      document: this.#withoutHookEdits(document ?? diff?.next ?? (state.stored as Document)),
      changes,
    });
  }

  async runAfterHooks(): Promise<void> {
    if (this.document !== undefined) await this.#runHooks('afterCreate');
    else if (this.diff !== undefined && this.diff.changes.length > 0) await this.#runHooks('afterUpdate');
    await this.#runHooks('afterSave');
  }

  /** For a save that has failed without writing the instance. A hook that has saved the instance itself has kept its edits. */
  takeBack(): void {
    if (this.tracked.state.stored !== this.#stored) return;
    this.#hookEdits?.takeBack();
    this.unstamp?.();
  }

  #encode(): void {
    const { instance, schema, state } = this.tracked;
    const codec = codecOf(schema);
    applyAssignedRelations(this.tracked, this.check);
    if (state.stored === undefined) this.document = codec.encode(instance, this.check);
    else this.diff = codec.diff(instance, storedOf(this.tracked), this.check, state.source?.selection);
  }

  #runHooks(name: HookName): Promise<void> | undefined {
    const { instance, schema, target } = this.tracked;
    if (schema.hooks[name].length === 0) return undefined;
    const attempt = scopeFor(target)?.attempt;
    // Only a rollback takes back a save that has been written.
    if (attempt === undefined && name.startsWith('after')) return runHooks(instance, schema, name);
    if (this.#hookEdits === undefined) {
      const log = (this.#hookEdits = new EditLog(instance, schema));
      attempt?.undoLog.onUndo(() => log.takeBack());
    }
    return runHooks(instance, schema, name, this.#hookEdits);
  }

  /** A rollback takes back what hooks did, so a retry may well store another salt or time from them. */
  #withoutHookEdits(saved: Document): Document {
    const before = this.#beforeHooks;
    if (before === undefined) return saved;
    const { instance, schema } = this.tracked;
    const document = { ...saved };
    for (const { stored } of codecOf(schema).changedFields(instance, before))
      document[stored] = (before[stored] as unknown) ?? null;
    return document;
  }
}
