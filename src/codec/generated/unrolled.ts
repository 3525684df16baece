import { compile } from './compile.js';
import type { FieldCodec } from '../field-codec.js';
import type { Doc } from '../values.js';
import { VALUE_SIZE, type Walk } from '../validation/walk.js';

// A class's loops over its fields, written out with the usual case in line. Each is undefined where generating code is
// forbidden, and leaves every other case to the code that then does all the work.

/** When `value` is the same in the program and in the database. */
export const AS_IS = new Map([
  ['string', "typeof value === 'string'"],
  ['number', "typeof value === 'number' && value === value"],
  ['boolean', "typeof value === 'boolean'"],
]);

/** When `value` needs no cast, wherever it comes from. */
export const NEEDS_NO_CAST = new Map([
  ...AS_IS,
  ['number', `typeof value === 'number' && Math.abs(value) <= ${Number.MAX_SAFE_INTEGER}`],
]);

const quote = JSON.stringify;

/** Assigns the first of `keys`, for as long as they come in the fields' order. Gives how many those were. */
export type Assigner = (instance: Doc, input: Doc, keys: readonly string[], walk: Walk, level: number) => number;

export function assignerOf(fields: readonly FieldCodec[]): Assigner | undefined {
  const steps = fields.map(
    ({ field, property }, position) => `
    if (keys[at] === ${quote(property)}) {
      value = input[${quote(property)}];
      if (value === undefined) return at;
      at++;
      walk.size += ${VALUE_SIZE};
      if (!(${NEEDS_NO_CAST.get(field.type.kind) ?? 'false'})) {
        walk.keys[level] = ${quote(property)};
        value = fields[${position}].cast(value, walk);
      }
      instance[${quote(property)}] = value;
    }`,
  );
  const source = `(instance, input, keys, walk, level) => { let at = 0, value; ${steps.join('')} return at; }`;
  return compile(source, { fields }) as Assigner | undefined;
}

/** Encodes every field into `document`, or into a new one. */
export type Storer = (instance: Doc, document: Doc | undefined, walk: Walk, level: number) => Doc;

export function storerOf(fields: readonly FieldCodec[]): Storer | undefined {
  const encode = fields.map(({ field, property, stored }, position) => {
    const hasRules = Object.values(field.rules).some((rule) => rule !== undefined);
    const asIs = hasRules ? undefined : AS_IS.get(field.type.kind);
    return `
    value = ${asIs ? `instance[${quote(property)}]` : 'undefined'};
    if (${asIs ?? 'false'}) walk.size += ${stored.length + VALUE_SIZE}${field.type.kind === 'string' ? ' + value.length' : ''};
    else {
      walk.keys[level] = ${quote(property)};
      value = fields[${position}].store(instance, undefined, walk);
      if (value === undefined) isComplete = false;
    }
    const value${position} = value;`;
  });
  const entries = fields.map(({ stored }, position) => `${quote(stored)}: value${position}`);
  const put = fields.map(
    ({ stored }, position) => `
    if (value${position} !== undefined) document[${quote(stored)}] = value${position};
    else if (${quote(stored)} in document) delete document[${quote(stored)}];`,
  );
  // A literal is allocated once, whereas an object that gains its properties one by one is copied as it grows.
  const source = `(instance, document, walk, level) => {
    let value, isComplete = true; ${encode.join('')}
    if (walk.discards) return NOTHING;
    if (document === undefined && isComplete) return { ${entries.join(', ')} };
    document ??= {}; ${put.join('')}
    return document;
  }`;
  return compile(source, { fields, NOTHING: Object.freeze({}) }) as Storer | undefined;
}

export type Comparer = (instance: Doc, stored: Doc) => boolean;

export function comparerOf(fields: readonly FieldCodec[]): Comparer | undefined {
  const tests = fields.map(({ field, property, stored }, position) => {
    const general = `fields[${position}].same(instance, stored[${quote(stored)}])`;
    return AS_IS.has(field.type.kind)
      ? `((value = instance[${quote(property)}]) !== undefined && value === stored[${quote(stored)}] || ${general})`
      : general;
  });
  return compile(`(instance, stored) => { let value; return ${['true', ...tests].join(' && ')}; }`, { fields }) as
    Comparer | undefined;
}
