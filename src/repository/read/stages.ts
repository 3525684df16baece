import type { Document } from 'mongodb';

/** Stages that the server allows only at the start, and that yield the collection's documents. */
const LEADING = ['$geoNear', '$search', '$vectorSearch'];
/** Stages that yield something else, which a model's conditions do not apply to. */
const REPORTS = ['$collStats', '$indexStats', '$planCacheStats', '$searchMeta', '$listSearchIndexes'];

/** The first stage's name, if that stage reports on the collection instead of yielding its documents. */
export function reportIn([first = {}]: readonly Document[]): string | undefined {
  return REPORTS.find((stage) => stage in first);
}

/** `pipeline` over only the documents that match `filter`. */
export function narrowed(pipeline: readonly Document[], filter: Document): Document[] {
  const [first = {}] = pipeline;
  // A $match may hold $text, which must come first too. The server merges it with the next.
  const at = '$match' in first || LEADING.some((stage) => stage in first) ? 1 : 0;
  return pipeline.toSpliced(at, 0, { $match: filter });
}

/** The name in a stage's reference to a collection: a string, or `{ db, coll }`. */
export function collectionIn(reference: unknown): unknown {
  return typeof reference === 'object' ? (reference as Document | null)?.coll : reference;
}

/** The collection that a pipeline's `$out` or `$merge` writes, if it has one. */
export function outputOf(pipeline: readonly Document[]): unknown {
  const { $out, $merge } = pipeline.at(-1) ?? {};
  return collectionIn($out ?? (typeof $merge === 'object' ? ($merge as Document | null)?.into : $merge));
}
