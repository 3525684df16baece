import type { ClassSchema } from '../../schema/index.js';
import { classCodecOf, codecFor } from '../codecs.js';
import { compile } from '../generated/compile.js';
import { LoadedSubdocument } from '../stamps.js';
import type { Doc } from '../values.js';
import * as elements from './elements.js';
import { type ReaderSource, readerSource } from './reader-source.js';

/**
 * Makes an instance of the document from `start` to its terminator at `last`, without the fields at the `omitted`
 * positions. A reader may throw anything, and what it throws means only that the driver must decode the document.
 */
export type Reader = (bytes: Buffer, text: string, start: number, last: number, omitted?: readonly boolean[]) => object;

function scopeOf(schema: ClassSchema, { types }: ReaderSource): Doc {
  return {
    ...elements,
    LoadedSubdocument,
    Target: schema.target,
    fields: classCodecOf(schema).fields,
    initial: classCodecOf(schema).initial,
    codecs: types.map(codecFor),
    // Called at first use, since a class may embed itself.
    readerAt: (position: number) => readerOf((types[position] as { schema: ClassSchema }).schema),
  };
}

const readers = new WeakMap<ClassSchema, Reader | undefined>();

/** Undefined where generating code is forbidden. */
export function readerOf(schema: ClassSchema): Reader | undefined {
  if (!readers.has(schema)) {
    const written = readerSource(classCodecOf(schema).fields);
    readers.set(schema, compile(written.source, scopeOf(schema, written)) as Reader | undefined);
  }
  return readers.get(schema);
}
