import type { Collection, Document } from 'mongodb';
import {
  bsonTypeOf,
  Conflict,
  type DocumentEdits,
  guardOf,
  READ_OPTIONS,
  rebase,
  sameStored,
  updateOf,
} from '../../codec/index.js';
import type { TacitError } from '../../errors/index.js';
import type { ModelTarget } from '../target/resolver.js';
import type { WriteOutcome } from '../write/batchers.js';

/** Each round that is lost is won by another writer, so only that many writers at once can use them up. */
const MAX_ROUNDS = 200;
const MONGODB_5 = 13;

/** An update whose guard has failed, with what is needed to try it against the document as it is. */
export interface Contested {
  readonly edits: DocumentEdits;
  readonly managed: Document;
  /** Finds the document, whatever it holds. */
  readonly identity: Document;
  /** Finds the document while its version, shard key and the like are as loaded. */
  readonly filter: Document;
  readonly mayBeCollated: boolean;
  /** Why `current` cannot be written, apart from the edits. */
  readonly refusalOf: (current: Document | null) => TacitError | undefined;
  readonly staleError: (property: string) => TacitError;
}

/** An id with text in it needs the collection's collation to be found by its index. */
function needsCollation(id: unknown): boolean {
  return typeof id !== 'number' && bsonTypeOf(id) === undefined;
}

/** Whether the guard itself must tell texts apart, and the server has the operator for that. */
export function guardsText({ databaseRef }: ModelTarget, id: unknown): boolean {
  return needsCollation(id) && databaseRef.connection.deployment.wireVersion >= MONGODB_5;
}

/** A guard must tell "a" from "A", whatever the collection's collation, and the caller must learn that it has failed. */
export function optionsForGuard(collection: Collection, id: unknown, options: Document): Document {
  const strict = { ...options };
  if (!needsCollation(id)) strict.collation = { locale: 'simple' };
  const concern = (options.writeConcern ?? collection.writeConcern) as Document | undefined;
  if (concern?.w === 0) strict.writeConcern = { w: 1 };
  return strict;
}

/** A majority read, the client's default perhaps, could lag behind the write that made the guard fail. */
export function readLatest(
  collection: Collection,
  identity: Document,
  { session }: Document,
): Promise<Document | null> {
  const options = {
    ...READ_OPTIONS,
    session: session as never,
    readPreference: 'primary',
    readConcern: 'local',
  } as const;
  return collection.findOne(identity, options);
}

/**
 * Makes the edits to what other writers have stored, under a guard for that. Resolves with the edited fields as they
 * are stored then, or with the error for the caller to throw.
 */
export async function merge(
  collection: Collection,
  { edits, managed, identity, filter, mayBeCollated, refusalOf, staleError }: Contested,
  options: Document,
): Promise<WriteOutcome> {
  const projection = Object.fromEntries([...edits.fields.keys()].map((name) => [name, 1]));
  let previous: Document | undefined;
  for (let round = 0; round < MAX_ROUNDS; round++) {
    const current = await readLatest(collection, identity, options);
    const refusal = refusalOf(current);
    if (refusal !== undefined || current === null) return refusal;
    if (sameStored(previous, current)) break;
    previous = current;

    let rebased: DocumentEdits;
    try {
      rebased = rebase(edits, current);
    } catch (error) {
      if (error instanceof Conflict) return staleError(error.property);
      throw error;
    }
    if (rebased.fields.size === 0 && Object.keys(managed).length === 0) return { merged: current };
    const guard = guardOf(rebased, mayBeCollated);
    const merged = await collection.findOneAndUpdate(
      guard ? { ...filter, $expr: guard } : filter,
      updateOf(rebased, managed),
      {
        ...options,
        ...READ_OPTIONS,
        projection,
        returnDocument: 'after',
      },
    );
    if (merged !== null) return { merged };
  }
  const [first] = edits.fields.values();
  return staleError(first?.property ?? '_id');
}
