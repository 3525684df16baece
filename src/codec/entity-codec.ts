import type { Document } from 'mongodb';
import { type EntitySchema, type FieldSchema } from '../schema/index.js';
import { capture, type Captured, changedSince, restore, withRelations } from './diff/capture.js';
import { type Change, changesBetween } from './diff/changes.js';
import { catchUp, type Merge } from './diff/catch-up.js';
import { type DocumentEdits, NO_EDITS } from './diff/edit.js';
import { editsBetween } from './diff/edit-builder.js';
import { Provenance } from './diff/provenance.js';
import { mayHoldDefaults, withVaryingDefaults } from './diff/varying-defaults.js';
import type { ClassCodec } from './class-codec.js';
import { classCodecOf } from './codecs.js';
import { isRecord } from './types/embedded-codec.js';
import { loadSelected, narrowed, sameSelected, updateSelected } from './selection.js';
import { SetValues } from './set-values.js';
import { Defaults } from './stamps.js';
import { refuseReference, storedError } from './stored-error.js';
import type { Selection } from './types/type-codec.js';
import type { Validation } from './validation/validation.js';
import { type Doc, isPlain } from './values.js';
import { checkTypeField, schemaOfInstance, typePropertyOf, variantFor, variantNamed } from './variants.js';
import { UNCASTABLE, Walk } from './validation/walk.js';

/** What a save has to send, and the snapshot that holds once it is stored. */
export interface Diff {
  /** What the program has changed. Empty if the save only stores defaults that differ each time. */
  readonly changes: Change[];
  readonly edits: DocumentEdits;
  readonly next: Document;
}

// A save does not walk the fields that it leaves alone. It takes them to be below this, and beyond it leaves the
// refusal to the server, so that only a change of some size pays for measuring the document.
const UNCHANGED_BYTES = 15.9 * 1024 * 1024;

/** Moves the instances of one entity class, and of its variants, to and from stored documents. */
export class EntityCodec {
  readonly schema: EntitySchema;
  readonly #class: ClassCodec;
  readonly #typeField: FieldSchema | undefined;

  constructor(schema: EntitySchema) {
    this.schema = schema;
    this.#class = classCodecOf(schema);
    this.#typeField = schema.byStored.get(schema.typeKey);
  }

  /** An instance of the class that the type key names. It shares nothing mutable with `stored`, its snapshot. */
  hydrate(stored: Document, selection?: Selection): object {
    const name: unknown = stored[this.schema.typeKey];
    const variant = name === undefined ? undefined : variantNamed(this.schema, name);
    return (variant === undefined ? this : codecOf(variant)).#load(stored, selection);
  }

  /** Loads all fields, or just `fields`, into an existing instance. On an error the instance is untouched. */
  hydrateInto(instance: object, stored: Document, fields?: readonly FieldSchema[], selection?: Selection): void {
    const codec = this.#of(instance);
    const fresh = codec.#load(stored, fields ? narrowed(selection, fields) : selection);
    const target = instance as Doc;
    for (const { property } of fields ?? codec.schema.fields) {
      if (target[property] !== fresh[property]) target[property] = fresh[property];
      Defaults.set(target, property, Defaults.get(fresh, property));
      SetValues.set(target, property, SetValues.get(fresh, property));
    }
  }

  /**
   * A new instance from some of its fields, cast. It checks no rules, since hooks may still change it. A value that
   * cannot be cast is reported and kept, so `encode` with the same `check` adds only the other failing paths.
   */
  build(input: unknown, check: Validation, source: 'program' | 'json' = 'program'): object {
    const walk = new Walk(check);
    if (!isRecord(input)) {
      walk.expected(`an object with the fields of ${this.schema.name}`, input);
      return this.#class.create();
    }
    const schema = variantFor(this.schema, input, check);
    const codec = schema === this.schema ? this : codecOf(schema);
    const instance = codec.#class.create();
    walk.copies = true;
    walk.source = source;
    walk.run(() => {
      codec.#class.assign(instance, input, walk, typePropertyOf(schema));
    });
    // An instance's values have been through the setters already.
    if (!isPlain(input))
      for (const { property } of schema.fields) SetValues.set(instance, property, SetValues.get(input, property));
    if (schema.variant !== undefined && codec.#typeField) instance[codec.#typeField.property] = schema.variant;
    return instance;
  }

  /**
   * The whole document for an insert or a replacement, validated. It shares nothing mutable with the instance. The fields
   * whose stored names are in `unchanged` go through no rule, as in a save.
   */
  encode(instance: object, check: Validation, omitsId = false, unchanged?: ReadonlySet<string>): Document {
    const codec = this.#of(instance);
    const { schema } = codec;
    const source = instance as Doc;
    if (codec.#typeField !== undefined) {
      const { property } = codec.#typeField;
      // The class decides, over an initialiser that it inherits.
      if (schema.variant !== undefined && !variantNamed(schema.root, source[property]))
        source[property] = schema.variant;
      checkTypeField(schema, source[property], check);
    }
    const walk = new Walk(check);
    let document: Doc = {};
    const fields = omitsId ? codec.#class.fields.filter(({ stored }) => stored !== '_id') : undefined;
    if (unchanged === undefined) walk.run(() => (document = codec.#class.store(source, undefined, walk, fields)));
    else {
      for (const field of fields ?? codec.#class.fields) {
        walk.rules = !unchanged.has(field.stored);
        walk.run(() => codec.#class.store(source, document, walk, [field]));
      }
    }
    if (schema.variant !== undefined) document[schema.typeKey] = schema.variant;
    walk.checkSize(document);
    return document;
  }

  /** What differs from the snapshot `stored`, validated; undefined if nothing does. Always `finish` the check. */
  diff(instance: object, stored: Document, check: Validation, selection?: Selection): Diff | undefined {
    const codec = this.#of(instance);
    const { schema } = codec;
    const source = instance as Doc;
    const mayFill = mayHoldDefaults(codec.#class);
    if (!mayFill && codec.#class.same(source, stored)) return undefined;
    const walk = new Walk(check);
    const provenance = new Provenance(stored);
    walk.tracks = true;
    walk.provenance = provenance;
    const next = walk.run(() =>
      selection
        ? updateSelected(codec.#class, source, stored, walk, selection)
        : codec.#class.update(source, stored, walk),
    );
    if (next !== UNCASTABLE) {
      if (next._id !== stored._id) check.fail(schema.id.property, 'cannot be changed; create a new document instead');
      const name = next[schema.typeKey];
      if (name !== stored[schema.typeKey]) checkTypeField(schema, name, check);
      walk.checkSize(next, UNCHANGED_BYTES);
    }
    // A refused change is still a difference: it must not pass for a save with nothing to do.
    if (next === UNCASTABLE || walk.failures > 0) return { changes: [], edits: NO_EDITS, next: stored };
    const filled = mayFill ? withVaryingDefaults(codec.#class, source, next, provenance) : next;
    if (filled === stored) return undefined;
    const edits = editsBetween(schema, stored, filled, provenance, selection);
    return edits.fields.size > 0 ? { changes: changesBetween(schema, stored, next), edits, next: filled } : undefined;
  }

  /** The document that the instance stands for just now, as far as its values can be encoded. Nothing is validated. */
  preview(instance: object, stored: Document | undefined): Document {
    const walk = Walk.quiet();
    walk.tracks = true;
    const document = walk.run(() => this.#of(instance).#class.update(instance as Doc, stored ?? {}, walk));
    return document === UNCASTABLE ? {} : document;
  }

  /** Lets the instance show what a merged save has stored in the edited fields. Gives the snapshot. */
  catchUp(instance: object, merge: Merge, selection?: Selection): Document {
    return catchUp(this.#of(instance).#class, instance as Doc, merge, selection);
  }

  /** The fields that differ from the snapshot `stored`, whether or not their values are valid. It reads just `only`, if given. */
  changedFields(instance: object, stored: Document, selection?: Selection, only?: string): FieldSchema[] {
    const source = instance as Doc;
    const changed: FieldSchema[] = [];
    for (const field of this.#of(instance).#class.fields) {
      if (only !== undefined && field.property !== only) continue;
      const old: unknown = stored[field.stored];
      if (!(selection ? sameSelected(field, source, old, selection) : field.same(source, old)))
        changed.push(field.field);
    }
    return changed;
  }

  /** The declared fields' values as they are now, at any depth, valid or not. */
  capture(instance: object): Captured {
    const { schema } = this.#of(instance);
    return withRelations(capture(instance as Doc, schema.fields), instance as Doc, schema);
  }

  /** Puts all fields and relations, or just `fields`, back as captured, in the same objects. It can be repeated. */
  restore(instance: object, captured: Captured, fields?: readonly FieldSchema[]): void {
    const { schema } = this.#of(instance);
    restore(instance as Doc, captured, fields ?? [...schema.fields, ...schema.relations.values()]);
  }

  /** The fields whose values differ from those captured. */
  changedSince(instance: object, captured: Captured): FieldSchema[] {
    return changedSince(instance as Doc, captured, this.#of(instance).schema.fields);
  }

  #load(stored: Doc, selection: Selection | undefined): Doc {
    refuseReference(this.schema, stored);
    const instance = this.#class.create();
    try {
      if (selection === undefined) this.#class.load(instance, stored, false);
      else loadSelected(this.#class, instance, stored, selection);
    } catch (error) {
      throw storedError(error, { schema: this.schema, stored });
    }
    return instance;
  }

  /** The codec of the instance's own class, which may be a variant of this one. */
  #of(instance: object): EntityCodec {
    if (instance.constructor === this.schema.target) return this;
    const variant = schemaOfInstance(this.schema, instance);
    return variant === undefined ? this : codecOf(variant);
  }
}

const codecs = new WeakMap<EntitySchema, EntityCodec>();

/** The codec of an entity class, prepared once. */
export function codecOf(schema: EntitySchema): EntityCodec {
  let codec = codecs.get(schema);
  if (codec === undefined) codecs.set(schema, (codec = new EntityCodec(schema)));
  return codec;
}
