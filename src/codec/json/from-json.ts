import type { EntitySchema } from '../../schema/index.js';
import { classCodecOf } from '../codecs.js';
import { codecOf } from '../entity-codec.js';
import { isRecord } from '../types/embedded-codec.js';
import { Validation } from '../validation/validation.js';
import { UNCASTABLE, Walk } from '../validation/walk.js';
import type { Doc } from '../values.js';
import { typePropertyOf, variantFor } from '../variants.js';
import { type FromJSONOptions, Reader } from './reader.js';

/** Checks the values that the JSON gave. The program may yet supply the rest, so `save` checks what is required. */
function checkGiven(schema: EntitySchema, instance: Doc, input: Doc, check: Validation): void {
  const walk = new Walk(check);
  walk.requires = false;
  walk.discards = true;
  walk.run(() => {
    const level = walk.open();
    for (const field of classCodecOf(schema).fields) {
      walk.keys[level] = field.property;
      if (input[field.property] !== undefined) field.store(instance, undefined, walk);
    }
  });
}

/** A new, unsaved instance from untrusted JSON. Throws a `ValidationError` with every failing path. */
export function fromJSON(schema: EntitySchema, json: unknown, options: FromJSONOptions = {}): object {
  const check = new Validation(schema.name);
  const walk = new Walk(check);
  if (!isRecord(json)) {
    walk.expected(`an object with the fields of ${schema.name}`, json);
    check.finishNow();
  }
  const body = { ...(json as Doc) };
  const typeProperty = typePropertyOf(schema);
  const barred = schema.byProperty.get(typeProperty)?.hidden === true && !options.allow?.includes(typeProperty);
  const variant = barred ? schema : variantFor(schema, body, check);
  const read = walk.run(() => new Reader(options, walk).readFields(variant, body, ''));
  const input = read === UNCASTABLE ? {} : read;
  const instance = codecOf(variant).build(input, check, 'json');
  checkGiven(variant, instance as Doc, input, check);
  check.finishNow();
  return instance;
}
