import { type FieldSchema, holdsHidden } from '../schema/index.js';
import { type Setter, setterOf } from './generated/compile.js';
import { itemRuleOf, lengthRuleOf, type ValidatorRule, validatorRuleOf } from './validation/rules.js';
import { describeType } from './types/scalar-codecs.js';
import { noteSet, Setting } from './setters.js';
import { SetValues } from './set-values.js';
import { Defaults } from './stamps.js';
import { castOrKeep, type CodecLookup, Mismatch, type Rule, storeChild, type TypeCodec } from './types/type-codec.js';
import { type Doc, isList, isPlain } from './values.js';
import { VALUE_SIZE, Walk } from './validation/walk.js';

/** Whether an array or map has only been edited in place. Its length is then not the program's doing. */
function keepsSize(before: unknown, stored: unknown): boolean {
  if (isList(before)) return isList(stored) && stored.length === before.length;
  return isPlain(before) && isPlain(stored) && Object.keys(stored).length === Object.keys(before).length;
}

/** One field of a class: its type's codec, plus what absence and null mean for it, and its rules. */
export class FieldCodec {
  readonly field: FieldSchema;
  readonly property: string;
  readonly stored: string;
  readonly codec: TypeCodec;
  readonly itemRule: Rule | undefined;
  readonly set: Setter;
  /** If so, only `load` may load the field, since it notes that the value needs no setting. */
  readonly hasSetters: boolean;
  /** Whether any load has met a document without the field, and has filled in the default. */
  hasFilledDefault = false;
  readonly #codecFor: CodecLookup;
  readonly #hasDefault: (() => boolean) | undefined;
  /** Whether a stored null loads as null; otherwise it counts as missing. */
  readonly #loadsNull: boolean;
  readonly #takesDefault: boolean;
  readonly #lengthRule: Rule | undefined;
  readonly #validator: ValidatorRule | undefined;

  constructor(field: FieldSchema, codecFor: CodecLookup, hasDefault?: () => boolean) {
    this.#hasDefault = hasDefault;
    this.field = field;
    this.property = field.property;
    this.stored = field.stored;
    this.codec = codecFor(field.type);
    this.#codecFor = codecFor;
    this.hasSetters = field.rules.set !== undefined;
    this.itemRule = itemRuleOf(field.rules);
    this.set = setterOf(field.property);
    this.#loadsNull = field.nullable || field.type.kind === 'object';
    // An invented id, version or time would be taken for a fact about the document.
    this.#takesDefault = field.role === undefined || field.role === 'deletedAt';
    this.#lengthRule = lengthRuleOf(field.rules);
    this.#validator = validatorRuleOf(field.rules.validate, () => holdsHidden(field.type));
  }

  /** Loads the field into a new instance. */
  load(instance: Doc, stored: unknown, partial: boolean): void {
    const { property, field } = this;
    if (stored !== undefined && stored !== null) {
      this.adopt(instance, this.codec.load(stored, partial));
      return;
    }
    if (stored === null && this.#loadsNull) {
      this.set(instance, null);
      return;
    }
    if (stored === null && !field.optional) throw new Mismatch(describeType(field.type), stored);
    if (partial || !this.#takesDefault) this.clear(instance);
    else if (instance[property] !== undefined || (field.nullable && !field.optional)) this.#noteDefault(instance);
  }

  /** Sets a value that comes from the database. */
  adopt(instance: Doc, value: unknown): void {
    this.set(instance, value);
    if (this.hasSetters) noteSet(instance, this.field);
  }

  /** Takes away an initialiser's value. `delete` would put the instance in dictionary mode. */
  clear(instance: Doc): void {
    if (instance[this.property] !== undefined) instance[this.property] = undefined;
  }

  /** Whether the instance still holds what `stored` loaded as. */
  same(instance: Doc, stored: unknown): boolean {
    const value = instance[this.property];
    if (stored !== undefined && stored !== null) {
      // Only a converter may read a stored value as nothing.
      const isComparable = (value !== undefined && value !== null) || this.field.type.kind === 'custom';
      return isComparable && this.codec.same(value, stored);
    }
    if (stored === null && (value === null || this.#loadsNull)) return value === null;
    const filled = Defaults.get(instance, this.property);
    if (filled === undefined || filled === null) return value === filled;
    return value !== undefined && value !== null && this.codec.same(value, filled);
  }

  /** The stored form of the default that stands in for the missing `stored`, while the program has not changed it. */
  shownDefault(instance: Doc, stored: null | undefined): unknown {
    const filled = stored === null && this.#loadsNull ? undefined : Defaults.get(instance, this.property);
    return filled !== undefined && this.same(instance, stored) ? filled : undefined;
  }

  cast(value: unknown, walk: Walk): unknown {
    if (value === null) return null;
    if (!this.field.hidden || walk.secret) return castOrKeep(this.codec, value, walk);
    walk.secret = true;
    const cast = castOrKeep(this.codec, value, walk);
    walk.secret = false;
    return cast;
  }

  /** Runs the field's setter on those of the instance's values that have not been through it. */
  applySetters(instance: Doc, walk: Walk): void {
    const { property, field } = this;
    if (!walk.sets) return noteSet(instance, field);
    const setting = new Setting(field, this.#codecFor, walk, SetValues.get(instance, property));
    const value = setting.apply(field.type, instance[property]);
    if (value !== instance[property]) Reflect.set(instance, property, value);
    SetValues.set(instance, property, setting.done);
  }

  /** Casts, checks and encodes the instance's value; undefined if it has none. */
  store(instance: Doc, before: unknown, walk: Walk): unknown {
    const { property, field } = this;
    const { failures, secret } = walk;
    if (this.hasSetters) this.applySetters(instance, walk);
    const value = instance[property];
    if (value === undefined) return walk.requires ? this.#storeNothing(instance, walk) : undefined;
    walk.size += this.stored.length + VALUE_SIZE;
    if (value === null) {
      if ((walk.rules || walk.requires) && !field.nullable) {
        walk.fail(field.optional ? 'must not be null; leave it out, or declare the field nullable' : 'is required');
      }
      return null;
    }
    if (field.hidden) walk.secret = true;
    const stored = storeChild(this.codec, instance, property, value, before ?? undefined, walk, this.itemRule);
    if (walk.rules && stored !== undefined) {
      if (this.#lengthRule !== undefined && !keepsSize(before, stored)) this.#lengthRule(instance[property], walk);
      // A validator may rely on the type and the other rules.
      if (walk.failures === failures)
        this.#validator?.(instance[property], walk, isPlain(instance) ? undefined : instance);
    }
    walk.secret = secret;
    if (walk.provenance !== undefined && (before ?? null) === null && typeof stored === 'object')
      walk.provenance.defaults.set(stored, Defaults.get(instance, property));
    return stored;
  }

  /** A missing field loads as its default, so a field that has a default stays cleared only as a null. */
  #storeNothing(instance: Doc, walk: Walk): null | undefined {
    const { optional, nullable, role } = this.field;
    if (!optional) walk.fail('is required');
    else if (role === undefined && this.#hasDefault?.() === true) {
      if (nullable) {
        Reflect.set(instance, this.property, null);
        return null;
      }
      walk.fail(
        'cannot be cleared, since a reload would give its default; declare it nullable, or remove its initialiser',
      );
    }
    return undefined;
  }

  #noteDefault(instance: Doc): void {
    instance[this.property] ??= null;
    this.hasFilledDefault = true;
    const walk = Walk.quiet();
    const stored = walk.run(() => this.store(instance, undefined, walk));
    if (walk.failures === 0) Defaults.set(instance, this.property, stored);
  }
}
