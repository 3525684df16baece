import type { Document } from 'mongodb';
import { TacitError } from '../../errors/index.js';
import { scopeFor } from '../../gateway/index.js';
import type { EntitySchema } from '../../schema/index.js';
import type { TrackedInstance } from './state.js';

export function gone(schema: EntitySchema): TacitError {
  return new TacitError(
    'NOT_FOUND',
    `The document of this ${schema.name} has been deleted, so nothing was written. Create a new one if it is still needed.`,
  );
}

export function stale(schema: EntitySchema, property: string): TacitError {
  return new TacitError(
    'STALE_DOCUMENT',
    `"${property}" of this ${schema.name} has been changed by another write since it was loaded, so nothing was ` +
      'written. Call reload() and make the edit again; in a transaction, load it inside or pass it in using, and ' +
      'load it after any other write of the transaction to its document.',
  );
}

/** The snapshot of an instance that has a document. Throws for one that is new or deleted. */
export function storedOf({ state, schema }: TrackedInstance): Document {
  if (state.written?.kind === 'delete') throw gone(schema);
  if (state.stored !== undefined) return state.stored;
  throw new TacitError('NOT_FOUND', `This ${schema.name} is new, so it has no document. Save it first.`);
}

export function isSoftDeleted(schema: EntitySchema, stored: Document): boolean {
  return schema.deletedAt !== undefined && (stored[schema.deletedAt.stored] ?? null) !== null;
}

/** What finds an instance's document. Another tenant may have taken the id of one that was deleted. */
export function identityOf({ name, tenant }: EntitySchema, stored: Document): Document {
  const _id: unknown = stored._id;
  // Under `ignoreUndefined`, the filter would match any document.
  if (_id === undefined)
    throw new TacitError(
      'NOT_FOUND',
      `This ${name} was loaded with no _id, so its document cannot be found. Load it with its id.`,
    );
  return tenant === undefined ? { _id } : { _id, [tenant.stored]: (stored[tenant.stored] as unknown) ?? null };
}

/** Whether no isolation covers the snapshot: it was read outside the ambient attempt, or the program supplied it. */
export function isOuter({ target, state }: TrackedInstance): boolean {
  const attempt = scopeFor(target)?.attempt;
  return state.source?.isHearsay === true || (attempt !== undefined && state.source?.outcome !== attempt.outcome);
}
