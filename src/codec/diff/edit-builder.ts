import type { ClassSchema } from '../../schema/index.js';
import { classCodecOf } from '../codecs.js';
import type { Selection } from '../types/type-codec.js';
import { encodesExactly, noteKeysEdited } from '../update/exactness.js';
import { type Doc, getOwn, isList, isPlain } from '../values.js';
import { type Assignment, type CopiedPart, type DocumentEdits, type Edit, type Written } from './edit.js';
import { Owners } from './owners.js';
import type { ListOrigin, Provenance } from './provenance.js';
import { sameStored } from './same-stored.js';
import { fieldSlot, guardedByRules, isListIn, keysIn, type Slot, slotIn, typeInside } from './slot.js';

function keysOfBoth(before: Doc, after: Doc): string[] {
  return Object.keys(after).concat(Object.keys(before).filter((key) => !Object.hasOwn(after, key)));
}

/** Compares by identity: encoding keeps every part of the old snapshot that has not changed. */
class EditBuilder {
  readonly copied: CopiedPart[] = [];
  readonly #provenance: Provenance;

  constructor(provenance: Provenance) {
    this.#provenance = provenance;
  }

  keyEdit(slot: Slot, key: string, before: Doc, after: Doc): Edit | undefined {
    const [old, value] = [getOwn(before, key), getOwn(after, key)];
    if (this.#provenance.fills.get(after)?.has(key) !== true) return this.#edit(slot, old, value);
    return { kind: 'assign', property: slot.property, before: old, after: value, isGuarded: true, ifTaken: 'yield' };
  }

  #edit(slot: Slot, before: unknown, after: unknown): Edit | undefined {
    if (Object.is(before, after)) return undefined;
    const { type, property } = slot;
    const [oldKeys, newKeys] = [keysIn(type, before), keysIn(type, after)];
    if (oldKeys !== undefined && newKeys !== undefined) {
      const children = new Map<string, Edit>();
      for (const key of keysOfBoth(oldKeys, newKeys)) {
        if (Object.is(getOwn(oldKeys, key), getOwn(newKeys, key))) continue;
        const edit = this.keyEdit(slotIn(slot, key), key, oldKeys, newKeys);
        if (edit !== undefined) children.set(key, edit);
      }
      noteKeysEdited(before, newKeys);
      if (children.size === 0) return undefined;
      // An edit of one variant's fields must not land in a value that another writer has given another class.
      const typeKey = type.kind === 'embedded' ? type.schema.members?.[0]?.typeKey : undefined;
      const isGuarded = typeKey !== undefined && children.has(typeKey);
      if (typeKey !== undefined && !isGuarded) {
        const name = oldKeys[typeKey];
        children.set(typeKey, { kind: 'assign', property, before: name, after: name, isGuarded: true });
      }
      return guardedByRules(slot, { kind: 'keys', property, before: oldKeys, children, isGuarded });
    }
    const origin = isListIn(type, after) ? this.#provenance.lists.get(after) : undefined;
    if (origin !== undefined && origin.before === before) return this.#listEdit(slot, origin, after as unknown[]);
    const assignment = this.#assignment(slot, before, after);
    if (!assignment.isGuarded || (before !== undefined && before !== null)) return assignment;
    return { ...assignment, ifTaken: () => this.#creation(slot, this.#provenance.defaults.get(after), after, true) };
  }

  /** Only scalars are last-write-wins. Taking a key out of a map is a removal, whatever the key held. */
  #assignment(slot: Slot, before: unknown, after: unknown): Assignment {
    const { type, property, rules } = slot;
    const isGuarded =
      ['array', 'map', 'embedded'].includes(type.kind) ||
      [before, after].some((value) => isList(value) || isPlain(value)) ||
      (after === undefined && rules === undefined);
    return { kind: 'assign', property, before, isGuarded, ...this.#written(slot, after) };
  }

  #listEdit(slot: Slot, { before, from, replaced, isAssigned }: ListOrigin, after: unknown[]): Edit | undefined {
    const { type, property } = slot;
    const isInPlace = (source: number, at: number): boolean => source === -1 || source === at;
    if (isAssigned || after.length < before.length || !from.every(isInPlace)) {
      const parts = after.map((item, at): Written => {
        const source = from[at] as number;
        if (source === -1) return this.#written(slotIn(slot, at), item);
        const edit = item === before[source] ? undefined : this.#edit(slotIn(slot, at), before[source], item);
        if (edit?.kind === 'assign' && edit.recipe === undefined) return { after: item };
        return { after: item, recipe: { kind: 'element', at: source, edit } };
      });
      const needsServer = parts.some(({ recipe }) => recipe !== undefined) && !encodesExactly(after);
      const recipe = needsServer ? ({ kind: 'list', parts } as const) : undefined;
      return { kind: 'assign', property, before, after, recipe, isGuarded: true };
    }
    const children = new Map<number, Edit>();
    for (let at = 0; at < before.length; at++) {
      if (Object.is(before[at], after[at])) continue;
      const inner = slotIn(slot, at);
      const edit =
        from[at] === -1 ? this.#assignment(inner, before[at], after[at]) : this.#edit(inner, before[at], after[at]);
      if (edit === undefined) continue;
      const isReplacement = edit.kind === 'assign' || replaced?.has(at) === true;
      children.set(at, isReplacement ? { ...edit, isGuarded: true } : edit);
    }
    const appended = after
      .slice(before.length)
      .map((item, at) => this.#written(slotIn(slot, before.length + at), item));
    if (children.size + appended.length === 0) return undefined;
    return guardedByRules(slot, {
      kind: 'items',
      property,
      of: typeInside(type),
      before,
      children,
      appended,
      isGuarded: false,
    });
  }

  /**
   * What the program did to a container that the document lacks, as an edit of the container that another writer may
   * have stored meanwhile. `start` is what the container began as; `wasShown` says that the instance held that very one.
   */
  #creation(slot: Slot, start: unknown, after: unknown, wasShown: boolean): Edit | undefined {
    const { type, property } = slot;
    if (isListIn(type, after)) {
      const before = isList(start) ? start : [];
      const isAssigned = wasShown && isList(start) && Owners.arrayOf(start) !== Owners.arrayOf(after);
      if (isAssigned || !sameStored(before, after.slice(0, before.length))) return undefined;
      const appended = after.slice(before.length).map((item) => this.#written(slotIn(slot, before.length), item));
      const of = typeInside(type);
      return guardedByRules(slot, {
        kind: 'items',
        property,
        of,
        before,
        children: new Map(),
        appended,
        isGuarded: false,
      });
    }
    const keys = keysIn(type, after);
    if (keys === undefined) return undefined;
    const startKeys = keysIn(type, start);
    const before = startKeys ?? (type.kind === 'embedded' ? classCodecOf(type.schema).initial.document : {});
    const children = new Map<string, Edit>();
    for (const key of keysOfBoth(before, keys)) {
      const [inner, old, value] = [slotIn(slot, key), getOwn(before, key), getOwn(keys, key)];
      const isDefault = sameStored(old, value);
      if (isDefault && type.kind !== 'embedded') continue;
      const overOld = this.#assignment(inner, old, value);
      const overTaken = (): Edit => this.#creation(inner, old, value, wasShown && startKeys !== undefined) ?? overOld;
      const ifTaken = isDefault ? 'yield' : overTaken;
      children.set(key, value === undefined ? overOld : { ...overOld, before: undefined, isGuarded: true, ifTaken });
    }
    const isGuarded = slot.rules?.maxLength !== undefined;
    return guardedByRules(slot, { kind: 'keys', property, before, children, isGuarded });
  }

  /** A new value, which may be or hold an element that has moved in from another place of the document. */
  #written(slot: Slot, after: unknown): Written {
    const { bases } = this.#provenance;
    if (bases.size === 0) return { after };
    const base = bases.get(after);
    const path = base === undefined || encodesExactly(base) ? undefined : this.#provenance.pathOf(base);
    if (path !== undefined) {
      this.copied.push({ path, property: slot.property, before: base });
      return { after, recipe: { kind: 'moved', path, edit: this.#edit(slot, base, after) } };
    }
    const entries = isListIn(slot.type, after) ? [...after.entries()] : Object.entries(keysIn(slot.type, after) ?? {});
    const parts = entries.map(([key, item]) => [String(key), this.#written(slotIn(slot, key), item)] as const);
    if (parts.every(([, { recipe }]) => recipe === undefined)) return { after };
    if (!isList(after)) return { after, recipe: { kind: 'document', parts: new Map(parts) } };
    return { after, recipe: { kind: 'list', parts: parts.map(([, part]) => part) } };
  }
}

/** The edits that turn the snapshot `previous` into `next`. */
export function editsBetween(
  schema: ClassSchema,
  previous: Doc,
  next: Doc,
  provenance: Provenance,
  selection: Selection | undefined,
): DocumentEdits {
  const builder = new EditBuilder(provenance);
  const fields = new Map<string, Edit>();
  for (const field of schema.fields) {
    const { stored } = field;
    if (Object.is(previous[stored], next[stored])) continue;
    const edit = builder.keyEdit(fieldSlot(field, '', selection), stored, previous, next);
    if (edit !== undefined) fields.set(stored, edit);
  }
  return { fields, copied: builder.copied };
}
