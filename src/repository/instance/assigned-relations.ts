import type { Document } from 'mongodb';
import {
  castStored,
  hasInitialiser,
  isPlain,
  loadValue,
  originOf,
  READ_OPTIONS,
  sameStored,
  UNCASTABLE,
  type Validation,
} from '../../codec/index.js';
import { crud, idKey, scopeFor } from '../../gateway/index.js';
import { implicitFilterOf, ownsKey } from '../../query/index.js';
import {
  type ClassSchema,
  type EntitySchema,
  type FieldType,
  itemTypeOf,
  type RelationSchema,
} from '../../schema/index.js';
import {
  differsFrom,
  isAssigned,
  type KnownRelation,
  knownRelation,
  noteRelation,
  relatedIn,
} from '../read/loaded-relations.js';
import { keysOf, type Link, linkOf } from '../read/relation-link.js';
import { KEYS_PER_QUERY } from '../read/relation-queries.js';
import { isSoftDeleted } from './own-document.js';
import { fromPrimary } from './reload.js';
import { type Instance, stateOf, type TrackedInstance } from './state.js';

const withRelations = new WeakMap<ClassSchema, boolean>();

/** Whether the class, or a class that it embeds, declares a relation. */
function hasRelations(root: ClassSchema): boolean {
  let found = withRelations.get(root);
  if (found !== undefined) return found;
  const classes = new Set([root]);
  for (const { fields } of classes) {
    for (const item of fields.map(({ type }) => itemTypeOf(type)))
      if (item.kind === 'embedded') classes.add(item.schema);
  }
  withRelations.set(root, (found = [...classes].some(({ relations }) => relations.size > 0)));
  return found;
}

function namesOf(link: Link, owner: Instance): string[] {
  return keysOf(link, owner).map(([name]) => name);
}

function sameNames(a: readonly string[], b: readonly string[]): boolean {
  return a.length === b.length && a.every((name, at) => name === b[at]);
}

/** The value for the owner's key field that refers to `related`; undefined if `related` has no id that fits. */
function keyFor({ relation, ownField, otherField }: Link, related: unknown): unknown {
  const id =
    isPlain(related) || related instanceof relation.target() ? (related as Instance)[otherField.property] : undefined;
  const storedId = id === undefined || id === null ? UNCASTABLE : castStored(otherField.type, id);
  if (storedId === UNCASTABLE) return undefined;
  const type = itemTypeOf(ownField.type);
  const storedType = type.kind === 'custom' ? type.storedAs : type;
  const stored = storedType === undefined ? storedId : castStored(storedType, storedId);
  return stored === UNCASTABLE ? undefined : loadValue(type, stored);
}

/** An owner, with what was stored for it. */
interface Holder {
  readonly owner: Instance;
  readonly stored: Document | undefined;
}

/** Sets the key of a `@BelongsTo` or `@BelongsToMany`. Gives the reason if that cannot be done. */
function setKey(link: Link, { owner, stored }: Holder, known: KnownRelation | undefined): string | undefined {
  const { relation, ownField } = link;
  const { key, property } = relation;
  const nameOf = (value: unknown): string | undefined => namesOf(link, { [key]: value })[0];
  const related = relatedIn(owner[property]);
  const wanted = related.map((instance) => keyFor(link, instance));
  if (wanted.includes(undefined)) return `must hold a ${link.target.schema.name} that has an id; save that first`;

  // The keys of documents that were missing, deleted or out of the scope of the load are not the program's to remove.
  const held = relatedIn(owner[key]);
  const shown = new Set([...(known?.related ?? []).map((instance) => keyFor(link, instance)), ...wanted].map(nameOf));
  const isMany = relation.kind === 'belongsToMany';
  const unseen = isMany && known !== undefined ? held.filter((value) => !shown.has(nameOf(value))) : [];
  const names = namesOf(link, owner);
  const visible = names.filter((name) => unseen.length === 0 || shown.has(name));
  if (sameNames(visible, wanted.map(nameOf) as string[])) return undefined;

  const storedKeys = relatedIn(stored?.[ownField.stored]);
  const keys = relatedIn(castStored(ownField.type, owner[key] ?? null));
  const isKeyEdited = known ? !sameNames(names, known.keys) : keys.length > 0 && !sameStored(keys, storedKeys);
  if (isKeyEdited) return `and its key ${key} have both been changed, and disagree; change only one of them`;

  const isAppend = known !== undefined && !differsFrom(known, related.slice(0, known.related.length));
  if (!isMany) owner[key] = wanted[0] ?? (ownField.nullable ? null : undefined);
  else if (!isAppend || !Array.isArray(owner[key])) owner[key] = [...wanted, ...unseen];
  else for (const value of wanted.slice(known.related.length)) (owner[key] as unknown[]).push(value);
  return undefined;
}

/** The instances that have entered or left a relation, though their own keys do not say so. */
interface Unexplained {
  readonly added: readonly unknown[];
  readonly removed: readonly unknown[];
}

/** The keys of a `@HasOne` or `@HasMany` are in other documents, which this save does not write. */
function unexplainedEdits(link: Link, owner: Instance, known: KnownRelation | undefined): Unexplained | undefined {
  const { relation, ownField, otherField, target } = link;
  const back = { ...link, ownField: otherField, otherField: ownField };
  const ownName = idKey(castStored(ownField.type, owner[ownField.property]));
  const refersToOwner = (instance: unknown): boolean => namesOf(back, Object(instance) as Instance).includes(ownName);
  const isGone = (instance: unknown): boolean => {
    const { written, stored } = stateOf(instance as object);
    return written?.kind === 'delete' || (stored !== undefined && isSoftDeleted(target.schema, stored));
  };
  const [now, before] = [new Set(relatedIn(owner[relation.property])), new Set(known?.related)];
  const idOf = (instance: unknown): string => idKey((Object(instance) as Instance)[target.schema.id.property]);
  const ids = new Set([...now].map(idOf));
  const added = [...now].filter((instance) => !before.has(instance) && !refersToOwner(instance));
  const removed = [...before].filter(
    (instance) => !ids.has(idOf(instance)) && refersToOwner(instance) && !isGone(instance),
  );
  return added.length + removed.length === 0 ? undefined : { added, removed };
}

/** The related documents may have been written by filter or through other instances, or loaded without their key. */
async function isStoredAlready(link: Link, owner: Instance, { added, removed }: Unexplained): Promise<boolean> {
  const { target, otherField } = link;
  const { id } = target.schema;
  const idOf = (instance: unknown): unknown => castStored(id.type, (Object(instance) as Instance)[id.property] ?? null);
  const ids = [...added, ...removed].map(idOf);
  if (ids.length > KEYS_PER_QUERY || ids.includes(null) || ids.includes(UNCASTABLE)) return false;
  const filter = {
    ...implicitFilterOf(target.schema, false),
    $and: [{ _id: { $in: ids } }, { [otherField.stored]: { $in: keysOf(link, owner).map(([, key]) => key) } }],
  };
  const options = { ...fromPrimary(target), ...READ_OPTIONS, projection: { _id: 1 } };
  const found = new Set((await crud.readAll(crud.findCommand(target, filter, options))).map(({ _id }) => idKey(_id)));
  return ids.every((value, at) => found.has(idKey(value)) === at < added.length);
}

class RelationSync {
  readonly #tracked: TrackedInstance;
  readonly #check: Validation | undefined;
  readonly #dropsOutdated: boolean;
  readonly #seen = new Set<unknown>();

  constructor(tracked: TrackedInstance, check: Validation | undefined, dropsOutdated: boolean) {
    this.#dropsOutdated = dropsOutdated;
    this.#tracked = tracked;
    this.#check = check;
  }

  instance(schema: ClassSchema, owner: Instance, prefix: string): void {
    if (this.#seen.has(owner)) return;
    this.#seen.add(owner);
    for (const relation of schema.relations.values()) {
      if (owner[relation.property] !== undefined) this.#relation(schema, relation, owner, prefix);
    }
    for (const { type, property } of schema.fields) {
      const item = itemTypeOf(type);
      if (item.kind === 'embedded' && hasRelations(item.schema)) this.#value(type, owner[property], prefix + property);
    }
  }

  #value(type: FieldType, value: unknown, path: string): void {
    if (type.kind === 'embedded') {
      if (value instanceof type.schema.target) this.instance(type.schema, value as Instance, `${path}.`);
    } else if ((type.kind === 'array' && Array.isArray(value)) || (type.kind === 'map' && value instanceof Map)) {
      for (const [key, item] of value.entries()) this.#value(type.of, item, `${path}.${String(key)}`);
    }
  }

  #relation(schema: ClassSchema, relation: RelationSchema, owner: Instance, prefix: string): void {
    const { target, instance, state } = this.#tracked;
    const { property } = relation;
    const link = linkOf(target, schema, relation);
    let known = knownRelation(owner, property);
    if (!isAssigned(schema, owner, property)) {
      if (!this.#dropsOutdated) return;
      // What was loaded for another key would pass for the present one.
      if (known !== undefined && ownsKey(relation) && !sameNames(namesOf(link, owner), known.keys)) {
        owner[property] = undefined;
        this.#note(owner, property, undefined);
      }
      return;
    }
    // The program has added to the initialiser's list, and has not seen the stored keys.
    if (relation.kind === 'belongsToMany' && hasInitialiser(schema, property))
      known ??= { related: [], keys: namesOf(link, owner) };
    if (!ownsKey(relation)) return this.#checkOtherSide(link, owner, known, prefix + property);
    const holder = { owner, stored: owner === instance ? state.stored : originOf(owner) };
    const problem = setKey(link, holder, known);
    if (problem !== undefined) this.#check?.fail(prefix + property, problem);
    else this.#note(owner, property, { related: relatedIn(owner[property]), keys: namesOf(link, owner) });
  }

  #checkOtherSide(link: Link, owner: Instance, known: KnownRelation | undefined, path: string): void {
    const { property, key } = link.relation;
    const { name } = link.target.schema;
    const check = this.#check;
    const shown = { related: relatedIn(owner[property]), keys: namesOf(link, owner) };
    const conclude = (isStored: boolean): void => {
      if (isStored) this.#note(owner, property, shown);
      else check?.fail(path, `is stored as ${key} of each ${name}; change that field and save the ${name}`);
    };
    const edits = unexplainedEdits(link, owner, known);
    // Only the validation that runs the rules waits for a verdict.
    if (edits === undefined || check?.checks !== 'all') return conclude(edits === undefined);
    const verdict = isStoredAlready(link, owner, edits).then(conclude);
    // A failed read rejects the save, unless the save has failed before it waits.
    verdict.catch(() => undefined);
    check.wait(verdict);
  }

  #note(owner: Instance, property: string, known: KnownRelation | undefined): void {
    const undo = noteRelation(owner, property, known);
    scopeFor(this.#tracked.target)?.attempt.undoLog.onUndo(undo);
  }
}

/** Gives each relation that the program has assigned its key, at any depth. What cannot be stored goes to `check`. */
export function applyAssignedRelations(tracked: TrackedInstance, check: Validation | undefined): void {
  if (hasRelations(tracked.schema))
    new RelationSync(tracked, check, true).instance(tracked.schema, tracked.instance, '');
}

/** For what goes by an instance's keys between saves, and would otherwise miss a relation that the program has assigned. */
export function showAssignedKeys(
  instance: object,
  schema: EntitySchema,
  target = stateOf(instance).source?.target,
): void {
  if (target === undefined || !hasRelations(schema)) return;
  const tracked = { instance: instance as Instance, state: stateOf(instance), schema, target };
  new RelationSync(tracked, undefined, false).instance(schema, tracked.instance, '');
}
