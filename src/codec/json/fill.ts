import { checkOptionNames, TacitError } from '../../errors/index.js';
import { type ClassSchema, classSchemaOf, type EntitySchema, type FamilyMember } from '../../schema/index.js';
import { classCodecOf } from '../codecs.js';
import { capture, restore } from '../diff/capture.js';
import type { FieldCodec } from '../field-codec.js';
import { SetValues } from '../set-values.js';
import { isRecord } from '../types/embedded-codec.js';
import { memberFor } from '../types/family-codec.js';
import { Validation } from '../validation/validation.js';
import { Walk } from '../validation/walk.js';
import { type Doc, getOwn, isList, setOwn } from '../values.js';
import { checkTypeField, typePropertyOf } from '../variants.js';
import { type FromJSONOptions, Reader } from './reader.js';
import { Resent } from './resent.js';

/** The options of `fill`. */
export interface FillOptions<Path extends string = string> extends FromJSONOptions {
  /**
   * The only fields that the body may set, such as `bio` or `address.city`. Other keys are skipped. A hidden or
   * otherwise protected field that is named here can be set.
   */
  readonly only?: readonly Path[] | undefined;
}

const OPTIONS = new Set(['only', 'form', 'allow', 'groups', 'version']);

/** A list or a map is replaced whole, so a path into one could only lose its other values. */
function checkOnly(schema: ClassSchema, only: unknown): void {
  if (!isList(only)) throw new TacitError('INVALID_ARGUMENT', 'The option only of fill must be a list of fields.');
  for (const path of only) {
    let owner: ClassSchema | undefined = schema;
    const isField = String(path)
      .split('.')
      .every((name) => {
        const type = owner?.byProperty.get(name)?.type;
        owner = type?.kind === 'embedded' ? type.schema : undefined;
        return type !== undefined;
      });
    if (isField) continue;
    throw new TacitError(
      'INVALID_ARGUMENT',
      `The option only of fill has "${String(path)}". Name a field of ${schema.name}, or of an object embedded in it.`,
    );
  }
}

/** A field that the body has set. */
interface Filled {
  readonly holder: Doc;
  readonly field: FieldCodec;
  readonly keys: string[];
  /** The field's value before the body's took its place. */
  readonly held: unknown;
  readonly given: unknown;
}

/** An object that names another variant replaces the one that is held. */
function keepsClass(type: ClassSchema, held: Doc, given: Doc): boolean {
  const own = memberFor(type, held);
  const named = own && getOwn(given, typePropertyOf(own));
  return named === undefined || named === (own?.variant ?? held[typePropertyOf(own as FamilyMember)]);
}

function patch(schema: ClassSchema, instance: Doc, input: Doc, walk: Walk, filled: Filled[]): void {
  const codec = classCodecOf(schema);
  const typeProperty = 'typeKey' in schema ? typePropertyOf(schema as EntitySchema) : undefined;
  const assigned: Doc = {};
  for (const [key, value] of Object.entries(input)) setOwn(assigned, key, value);

  const level = walk.open();
  for (const field of codec.fields) {
    const { property } = field;
    if (!Object.hasOwn(input, property)) continue;
    walk.keys[level] = property;
    const [value, held] = [input[property], instance[property]];
    const { type } = field.field;
    if (type.kind === 'embedded' && isRecord(value) && isRecord(held) && keepsClass(type.schema, held, value)) {
      const inner = field.cast(held, walk) as Doc;
      field.set(instance, inner);
      patch(memberFor(type.schema, inner) ?? type.schema, inner, value, walk, filled);
      Reflect.deleteProperty(assigned, property);
      continue;
    }
    // Only a form's emptied field is left undefined by the reader.
    if (value === undefined) field.clear(instance);
    // A client sends back what it was shown, which has been through the setter. It was not shown a hidden value.
    if (field.field.hidden) SetValues.set(instance, property, undefined);
    filled.push({ holder: instance, field, keys: walk.keys.slice(0, level + 1).map(String), held, given: value });
  }
  walk.depth = level;
  codec.assign(instance, assigned, walk, typeProperty);
  const named = typeProperty === undefined ? undefined : getOwn(input, typeProperty);
  if (named !== undefined && 'root' in schema) checkTypeField(schema as EntitySchema, named, walk.check as Validation);
}

function keepUnseen(filled: readonly Filled[], options: FillOptions, check: Validation): void {
  for (const { holder, field, keys, held, given } of filled) {
    const resent = new Resent(options, (message) => check.fail(keys.join('.'), message));
    const cast = holder[field.property];
    const merged = resent.merge(field.field.type, held, cast, given);
    if (merged !== cast) field.set(holder, merged);
  }
}

function checkFilled(filled: readonly Filled[], check: Validation): void {
  // First all, since a validator may read the others.
  for (const { holder, field } of filled) if (field.hasSetters) field.applySetters(holder, Walk.quiet());
  for (const { holder, field, keys, held, given } of filled) {
    // A free-form field shows a stored null though it is not nullable, and a client sends that back.
    if (held === null && given === null) continue;
    const walk = new Walk(check, keys);
    walk.requires = false;
    walk.run(() => field.store(holder, undefined, walk));
  }
}

/** Sets the fields that untrusted JSON gives. If any fails, throws a `ValidationError` and leaves the instance as it was. */
export function fillFrom(instance: object, body: unknown, options: FillOptions): void {
  const schema = typeof instance === 'object' && (instance as unknown) !== null ? classSchemaOf(instance) : undefined;
  if (schema === undefined) {
    throw new TacitError(
      'INVALID_ARGUMENT',
      'fill needs an instance of an @Entity or @Embedded class. Pass one first.',
    );
  }
  checkOptionNames('fill', options, OPTIONS);
  const { only, allow = [] } = options;
  if (only !== undefined) checkOnly(schema, only);

  const check = new Validation(schema.name);
  const walk = new Walk(check);
  const before = capture(instance as Doc, schema.fields);
  try {
    if (!isRecord(body)) walk.expected(`an object with the fields of ${schema.name}`, body);
    else {
      const filled: Filled[] = [];
      walk.run(() => {
        const reader = new Reader({ ...options, allow: [...allow, ...(only ?? [])] }, walk, { only });
        const input = reader.readFields(schema, { ...body }, '');
        walk.copies = true;
        walk.source = 'json';
        patch(schema, instance as Doc, input, walk, filled);
      });
      if (!check.failed) keepUnseen(filled, options, check);
      checkFilled(filled, check);
    }
    check.finishNow();
  } catch (error) {
    restore(instance as Doc, before, schema.fields);
    throw error;
  }
}
