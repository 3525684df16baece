import { type ClassSchema, type FieldSchema, type FieldType, itemTypeOf } from '../schema/index.js';
import { type Setter, setterOf } from './generated/compile.js';
import { isInt64 } from './types/numbers.js';
import { itemRuleOf, lengthRuleOf, type ValidatorRule, validatorRuleOf } from './validation/rules.js';
import { describeType } from './types/scalar-codecs.js';
import { noteSet, Setting } from './setters.js';
import { SetValues } from './set-values.js';
import { Defaults } from './stamps.js';
import { castOrKeep, type CodecLookup, Mismatch, type Rule, storeChild, type TypeCodec } from './types/type-codec.js';
import { type Doc, isPlain } from './values.js';
import { VALUE_SIZE, Walk } from './validation/walk.js';

function embedsHidden(type: FieldType, seen = new Set<ClassSchema>()): boolean {
  const item = itemTypeOf(type);
  if (item.kind !== 'embedded' || seen.has(item.schema)) return false;
  seen.add(item.schema);
  return item.schema.fields.some((field) => field.hidden || embedsHidden(field.type, seen));
}

/** Whether the program's value may not show how it was stored: an int64 among numbers, or a binary's subtype. */
function mayHideStoredForm(type: FieldType): boolean {
  const { kind } = itemTypeOf(type);
  return kind === 'number' ? type.kind !== kind : ['object', 'custom', 'decimal', 'buffer'].includes(kind);
}

/** One field of a class: its type's codec, plus what absence and null mean for it, and its rules. */
export class FieldCodec {
  readonly field: FieldSchema;
  readonly property: string;
  readonly stored: string;
  readonly codec: TypeCodec;
  readonly itemRule: Rule | undefined;
  readonly set: Setter;
  /** Whether a value that is not a lone int64 is sure to encode as it was stored. */
  readonly isExact: boolean;
  /** If so, only `load` may load the field, since it notes that the value needs no setting. */
  readonly hasSetters: boolean;
  readonly #codecFor: CodecLookup;
  /** Whether a stored null loads as null; otherwise it counts as missing. */
  readonly #loadsNull: boolean;
  readonly #takesDefault: boolean;
  readonly #lengthRule: Rule | undefined;
  readonly #validator: ValidatorRule | undefined;

  constructor(field: FieldSchema, codecFor: CodecLookup) {
    this.field = field;
    this.property = field.property;
    this.stored = field.stored;
    this.codec = codecFor(field.type);
    this.#codecFor = codecFor;
    this.hasSetters = field.rules.set !== undefined;
    this.itemRule = itemRuleOf(field.rules);
    this.set = setterOf(field.property);
    this.isExact = !mayHideStoredForm(field.type);
    this.#loadsNull = field.nullable || field.type.kind === 'object';
    // An invented id, version or time would be taken for a fact about the document.
    this.#takesDefault = field.role === undefined || field.role === 'deletedAt';
    this.#lengthRule = lengthRuleOf(field.rules);
    this.#validator = validatorRuleOf(field.rules.validate, () => embedsHidden(field.type));
  }

  /** Loads the field into a new instance. Says whether encoding the instance would give `stored` back exactly. */
  load(instance: Doc, stored: unknown, partial: boolean): boolean {
    const { property, field } = this;
    if (stored !== undefined && stored !== null) {
      const value = this.codec.load(stored, partial);
      this.set(instance, value);
      if (this.hasSetters) noteSet(instance, field);
      return this.isExact && (typeof value === 'bigint' || !isInt64(stored));
    }
    if (stored === null && this.#loadsNull) {
      this.set(instance, null);
      return true;
    }
    if (stored === null && !field.optional) throw new Mismatch(describeType(field.type), stored);
    if (partial || !this.#takesDefault) this.clear(instance);
    else if (instance[property] !== undefined || (field.nullable && !field.optional)) this.#noteDefault(instance);
    return false;
  }

  /** Takes away an initialiser's value. `delete` would put the instance in dictionary mode. */
  clear(instance: Doc): void {
    if (instance[this.property] !== undefined) instance[this.property] = undefined;
  }

  /** Whether the instance still holds what `stored` loaded as. */
  same(instance: Doc, stored: unknown): boolean {
    const value = instance[this.property];
    if (stored !== undefined && stored !== null) {
      return value !== undefined && value !== null && this.codec.same(value, stored);
    }
    if (value === stored) return true;
    if (stored === null && this.#loadsNull) return false;
    if (value === undefined) return true;
    const filled = Defaults.get(instance, this.property);
    if (filled === undefined) return false;
    return value === null || filled === null ? value === filled : this.codec.same(value, filled);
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
    if (value === undefined) {
      if (walk.requires && !field.optional) walk.fail('is required');
      return undefined;
    }
    walk.size += this.stored.length + VALUE_SIZE;
    if (value === null) {
      if (walk.rules && !field.nullable) {
        walk.fail(field.optional ? 'must not be null; leave it out, or declare the field nullable' : 'is required');
      }
      return null;
    }
    if (field.hidden) walk.secret = true;
    const stored = storeChild(this.codec, instance, property, value, before ?? undefined, walk, this.itemRule);
    if (walk.rules && stored !== undefined) {
      this.#lengthRule?.(instance[property], walk);
      // A validator may rely on the type and the other rules.
      if (walk.failures === failures)
        this.#validator?.(instance[property], walk, isPlain(instance) ? undefined : instance);
    }
    walk.secret = secret;
    return stored;
  }

  #noteDefault(instance: Doc): void {
    instance[this.property] ??= null;
    const walk = Walk.quiet();
    const stored = walk.run(() => this.store(instance, undefined, walk));
    if (walk.failures === 0) Defaults.set(instance, this.property, stored);
  }
}
