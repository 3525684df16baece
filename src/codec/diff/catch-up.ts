import type { FieldType } from '../../schema/index.js';
import type { ClassCodec } from '../class-codec.js';
import { classCodecOf, codecFor } from '../codecs.js';
import type { FieldCodec } from '../field-codec.js';
import { Defaults } from '../stamps.js';
import { isContainer } from '../types/elements.js';
import { memberFor } from '../types/family-codec.js';
import { Mismatch, type Selection } from '../types/type-codec.js';
import { type Doc, documentOf, getOwn, isList, isMap, setOwn } from '../values.js';
import type { Edit } from './edit.js';
import { elementFinder, knownByIdIn } from './element-identity.js';
import { Owners } from './owners.js';
import { sameStored } from './same-stored.js';

/** An object that the program may hold has no sure counterpart in the document, and must not be dropped unseen. */
class Diverged extends Error {}

/** One place: what the save took to be stored there, what is stored there, and the save's edit of it. */
interface Versions {
  readonly ours: unknown;
  readonly theirs: unknown;
  readonly edit: Edit | undefined;
}

function merging(edit: Edit | undefined): Exclude<Edit, { kind: 'assign' }> | undefined {
  if (edit?.kind !== 'assign') return edit;
  return typeof edit.ifTaken === 'function' ? merging(edit.ifTaken()) : undefined;
}

/** Whether the element's `_id` is a default that the save offered, and so not what the write has found the element by. */
function fillsId(edit: Edit | undefined): boolean {
  const id = edit?.kind === 'keys' ? edit.children.get('_id') : undefined;
  return id?.kind === 'assign' && id.ifTaken === 'yield';
}

function versionsAt(key: string, ours: Doc, theirs: Doc, edit: Edit | undefined): Versions {
  const child = edit?.kind === 'keys' ? edit.children.get(key) : undefined;
  return { ours: getOwn(ours, key), theirs: getOwn(theirs, key), edit: child };
}

/** Collects the steps that make one field show what is stored, in the objects that the program already holds. */
class CatchUp {
  readonly steps: (() => void)[] = [];

  field(field: FieldCodec, holder: Doc, { ours, theirs, edit }: Versions): void {
    if (theirs === undefined || theirs === null) {
      if (ours !== theirs) throw new Diverged();
      return;
    }
    const held = holder[field.property];
    const value = this.#value(field.field.type, held, {
      ours: ours ?? Defaults.get(holder, field.property),
      theirs,
      edit,
    });
    this.steps.push(() => field.adopt(holder, value));
  }

  /** Gives the value to hold. */
  #value(type: FieldType, held: unknown, versions: Versions): unknown {
    const { ours, theirs } = versions;
    const edit = merging(versions.edit);
    const isLeaf = type.kind === 'embedded' ? (held ?? null) === null : type.kind === 'custom' || !isContainer(held);
    if (isLeaf) return sameStored(ours, theirs) ? held : codecFor(type).load(theirs, false);
    if (Object.isFrozen(held)) throw new Diverged();
    const of = type.kind === 'array' || type.kind === 'map' ? type.of : type;
    const [ourKeys, theirKeys] = [documentOf(ours), documentOf(theirs)];
    if (isList(held) && isList(ours) && isList(theirs)) this.#list(of, held, ours, theirs, edit);
    else if (ourKeys === undefined || theirKeys === undefined) throw new Diverged();
    else if (type.kind !== 'embedded') this.#keys(of, held as Doc, ourKeys, theirKeys, edit);
    else {
      const member = memberFor(type.schema, held as Doc);
      if (member !== undefined && ourKeys[member.typeKey] !== theirKeys[member.typeKey]) throw new Diverged();
      for (const field of classCodecOf(member ?? type.schema).fields)
        this.field(field, held as Doc, versionsAt(field.stored, ourKeys, theirKeys, edit));
    }
    return held;
  }

  #keys(of: FieldType, held: Doc | Map<unknown, unknown>, ours: Doc, theirs: Doc, edit: Edit | undefined): void {
    if (Object.keys(ours).some((key) => !Object.hasOwn(theirs, key))) throw new Diverged();
    for (const key of Object.keys(theirs)) {
      const old = isMap(held) ? held.get(key) : getOwn(held, key);
      const value = this.#value(of, old, versionsAt(key, ours, theirs, edit));
      if (value !== old) this.steps.push(() => (isMap(held) ? held.set(key, value) : setOwn(held, key, value)));
    }
  }

  /** The other writers' new elements go between those that were loaded and those that the save appended. */
  #list(of: FieldType, held: unknown[], ours: unknown[], theirs: unknown[], edit: Edit | undefined): void {
    const edits = edit?.kind === 'items' ? edit : undefined;
    const appended = edits?.appended.length ?? 0;
    const [loaded, gained] = [ours.length - appended, theirs.length - ours.length];
    if (gained < 0) throw new Diverged();
    const find = elementFinder(of, ours.slice(0, loaded), theirs.slice(0, loaded + gained));
    const hasId = knownByIdIn(ours);
    const items = theirs.map((stored, at) => {
      if (at >= loaded && at < loaded + gained) return codecFor(of).load(stored, false);
      const child = edits?.children.get(at);
      // The write itself has made sure of an edited element without an id.
      if (at < loaded && (child === undefined || (hasId(at) && !fillsId(child))) && find(at) !== at)
        throw new Diverged();
      const own = at < loaded ? at : at - gained;
      return this.#value(of, held[own], { ours: ours[own], theirs: stored, edit: child });
    });
    this.steps.push(() => {
      items.forEach((item, at) => (held[at] = item));
      Owners.set(theirs, held);
    });
  }
}

/** What a save has written, and the document that came of merging that with other writers' edits. */
export interface Merge {
  readonly next: Doc;
  readonly edits: ReadonlyMap<string, Edit>;
  readonly merged: Doc;
}

/**
 * Lets the edited fields of `instance` show what is stored, and gives the snapshot to go with that. A field for which
 * that is not safe keeps its value and its snapshot, against which its next save is guarded as usual.
 */
export function catchUp(codec: ClassCodec, instance: Doc, { next, edits, merged }: Merge, selection?: Selection): Doc {
  const snapshot = { ...next };
  for (const field of codec.fields) {
    const name = field.stored;
    const isWhole = selection === undefined || selection.get(field.property) === true;
    // The program may have edited the field again while the write was on its way.
    if (!edits.has(name) || !isWhole || merged[name] === undefined || !field.same(instance, next[name])) continue;
    const plan = new CatchUp();
    try {
      plan.field(field, instance, { ours: next[name], theirs: merged[name], edit: edits.get(name) });
    } catch (error) {
      if (error instanceof Diverged || error instanceof Mismatch) continue;
      throw error;
    }
    for (const step of plan.steps) step();
    snapshot[name] = merged[name];
  }
  return snapshot;
}
