import { type EntitySchema, variantsOf } from '../../schema/index.js';
import type { Selection } from '../types/type-codec.js';
import { variantNamed } from '../variants.js';
import { terminatorOf, textOf, valueNamed } from './elements.js';
import type { Packed } from './packed.js';
import { readerOf } from './reader.js';

/** Gives the instance for one document, or undefined if the document must be decoded and loaded in the ordinary way. */
export type ByteLoader = (bytes: Packed) => object | undefined;

const DECLINES: ByteLoader = () => undefined;

function classLoaderOf(schema: EntitySchema, selection: Selection | undefined): ByteLoader {
  const read = readerOf(schema);
  if (read === undefined) return DECLINES;
  const omitted = selection && schema.fields.map(({ role, property }) => role !== 'id' && !selection.has(property));
  return (bytes) => {
    try {
      const last = terminatorOf(bytes, 0, bytes.length);
      return last === bytes.length - 1 ? read(bytes, textOf(bytes), 0, last, omitted) : undefined;
    } catch {
      return undefined;
    }
  };
}

/** The loader for the documents of one read. A projection into a field is left to the ordinary way. */
export function byteLoaderOf(schema: EntitySchema, selection?: Selection): ByteLoader {
  if (selection !== undefined && [...selection.values()].some((selected) => selected !== true)) return DECLINES;
  if (variantsOf(schema).length === 0) return classLoaderOf(schema, selection);

  const typeKey = Buffer.from(schema.typeKey);
  const loaders = new Map<unknown, ByteLoader>();
  return (bytes) => {
    let name: unknown;
    try {
      name = valueNamed(bytes, '', typeKey);
    } catch {
      return undefined;
    }
    let load = loaders.get(name);
    if (load === undefined) loaders.set(name, (load = classLoaderOf(variantNamed(schema, name) ?? schema, selection)));
    return load(bytes);
  };
}
