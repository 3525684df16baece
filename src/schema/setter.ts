import { itemTypeOf } from './field-type.js';
import { invalidModel } from './invalid-model.js';
import type { FieldOptions } from './options.js';
import type { FieldRules, FieldType } from './types.js';

type Step = (value: never) => unknown;

const TEXT_STEPS = {
  trim: (text: string) => text.trim(),
  lowercase: (text: string) => text.toLowerCase(),
  uppercase: (text: string) => text.toUpperCase(),
};

/** The options that change a value on its way in, as one function. */
export function setterOf(where: string, type: FieldType, options: FieldOptions): FieldRules['set'] {
  const { kind } = itemTypeOf(type);
  const steps: Step[] = [];
  for (const [name, step] of Object.entries(TEXT_STEPS)) {
    const given: unknown = options[name as keyof typeof TEXT_STEPS];
    if (given === undefined || given === false) continue;
    if (given !== true || kind !== 'string') {
      throw invalidModel(where, `has a "${name}" that does not fit: it needs true and a String field. Remove it.`);
    }
    steps.push(step);
  }
  if (options.lowercase && options.uppercase) throw invalidModel(where, 'has lowercase and uppercase. Keep one.');
  if (options.set !== undefined) {
    if (typeof options.set !== 'function') throw invalidModel(where, 'has a "set" that is no function. Remove it.');
    // An update of one field inside the object would pass it by.
    if (kind === 'embedded')
      throw invalidModel(where, 'has a "set" for an embedded class. Put it on the fields of that class.');
    steps.push(options.set);
  }
  return steps.length === 0 ? undefined : (value) => steps.reduce<unknown>((last, step) => step(last as never), value);
}
