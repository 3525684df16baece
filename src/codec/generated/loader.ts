import { compile } from './compile.js';
import type { FieldCodec } from '../field-codec.js';
import { within } from '../types/type-codec.js';
import { AS_IS } from './unrolled.js';
import type { Doc } from '../values.js';

/** Fills a new instance. */
export type Loader = (instance: Doc, stored: Doc, partial: boolean) => void;

/** Handles the usual case in line, and leaves the rest to `FieldCodec.load`. */
function step({ field, hasSetters }: FieldCodec, position: number): string {
  const asIs = AS_IS.get(field.type.kind);
  return `
    at = ${position};
    value = stored[${JSON.stringify(field.stored)}];
    if (${hasSetters ? 'false' : (asIs ?? "typeof value === 'object' && value !== null")}) {
      instance[${JSON.stringify(field.property)}] = ${asIs ? 'value' : `codecs[${position}].load(value, partial)`};
    } else fields[${position}].load(instance, value, partial);`;
}

export function loaderOf(fields: readonly FieldCodec[]): Loader {
  const compiled = compile(
    `(instance, stored, partial) => {
      let at = 0, value;
      try { ${fields.map(step).join('')} } catch (error) { throw within(error, fields[at].stored); }
    }`,
    { fields, codecs: fields.map(({ codec }) => codec), within },
  );
  if (compiled !== undefined) return compiled as Loader;

  return (instance, stored, partial) => {
    for (const field of fields) {
      try {
        field.load(instance, stored[field.stored], partial);
      } catch (error) {
        throw within(error, field.stored);
      }
    }
  };
}
