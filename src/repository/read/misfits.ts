import type { Document } from 'mongodb';
import { codecOf, type Selection } from '../../codec/index.js';
import { InvalidStoredValueError } from '../../errors/index.js';
import type { QueryPlan } from '../../query/index.js';
import type { ModelTarget } from '../target/resolver.js';

/** The codec knows only the collection that `@Entity` names, and a repository may read another. */
export function inCollectionOf({ namespace }: ModelTarget, error: unknown): unknown {
  const collection = namespace.collection.collectionName;
  const isMisplaced = error instanceof InvalidStoredValueError && error.collection !== collection;
  return isMisplaced ? error.amended({ collection }) : error;
}

/** Why the document cannot be loaded, if it cannot. */
export function misfitIn(
  target: ModelTarget,
  document: Document,
  selection: Selection | undefined,
): InvalidStoredValueError | undefined {
  try {
    codecOf(target.schema).hydrate(document, selection);
    return undefined;
  } catch (error) {
    if (!(error instanceof InvalidStoredValueError)) throw error;
    return inCollectionOf(target, error) as InvalidStoredValueError;
  }
}

/** Adds to `kept` the documents that can be loaded, and hands the others to the plan's `onInvalid`. */
export async function withoutMisfits(
  target: ModelTarget,
  documents: readonly Document[],
  { onInvalid, projection }: Pick<QueryPlan, 'onInvalid' | 'projection'>,
  kept: Document[] = [],
): Promise<Document[]> {
  for (const document of documents) {
    const misfit = misfitIn(target, document, projection?.selection);
    if (misfit === undefined) kept.push(document);
    else await onInvalid?.(misfit, kept.length);
  }
  return kept;
}

/**
 * Reads enough documents for the plan's limit to be met by those that can be loaded. With a skip, the window stays one
 * of stored documents, so that neighbouring windows do not overlap.
 */
export async function readPastMisfits(
  target: ModelTarget,
  plan: QueryPlan,
  read: (limit: number | undefined) => Promise<Document[]>,
): Promise<Document[]> {
  const wanted = plan.limit;
  if (wanted === undefined || plan.skip !== undefined) return await withoutMisfits(target, await read(wanted), plan);
  // Each read starts again, since a skip could miss or repeat a document while others write.
  for (let limit = wanted; ; limit *= 2) {
    const documents = await read(limit);
    let loadable = 0;
    const last = documents.findIndex(
      (document) => misfitIn(target, document, plan.projection?.selection) === undefined && ++loadable === wanted,
    );
    if (last !== -1) documents.length = last + 1;
    else if (documents.length === limit) continue;
    return loadable === documents.length ? documents : await withoutMisfits(target, documents, plan);
  }
}
