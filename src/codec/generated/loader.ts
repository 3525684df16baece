import { compile } from './compile.js';
import type { FieldCodec } from '../field-codec.js';
import { within } from '../types/type-codec.js';
import { AS_IS } from './unrolled.js';
import type { Doc } from '../values.js';

/** Fills a new instance. Gives the number of stored keys that its fields show exactly. */
export type Loader = (instance: Doc, stored: Doc, partial: boolean) => number;

/** Handles the usual case in line, and leaves the rest to `FieldCodec.load`. */
function step({ field, isExact, hasSetters }: FieldCodec, position: number): string {
  const asIs = AS_IS.get(field.type.kind);
  return `
    at = ${position};
    value = stored[${JSON.stringify(field.stored)}];
    if (${hasSetters ? 'false' : (asIs ?? "typeof value === 'object' && value !== null")}) {
      instance[${JSON.stringify(field.property)}] = ${asIs ? 'value' : `codecs[${position}].load(value, partial)`};
      ${isExact ? 'shown++;' : ''}
    } else if (fields[${position}].load(instance, value, partial)) shown++;`;
}

export function loaderOf(fields: readonly FieldCodec[]): Loader {
  const compiled = compile(
    `(instance, stored, partial) => {
      let shown = 0, at = 0, value;
      try { ${fields.map(step).join('')} } catch (error) { throw within(error, fields[at].stored); }
      return shown;
    }`,
    { fields, codecs: fields.map(({ codec }) => codec), within },
  );
  if (compiled !== undefined) return compiled as Loader;

  return (instance, stored, partial) => {
    let shown = 0;
    for (const field of fields) {
      try {
        if (field.load(instance, stored[field.stored], partial)) shown++;
      } catch (error) {
        throw within(error, field.stored);
      }
    }
    return shown;
  };
}
