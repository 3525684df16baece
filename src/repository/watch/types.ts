import type { CollationOptions, Timestamp } from 'mongodb';
import type { IdOf } from '../../query/index.js';

/** The options of `watch`. Give at most one of the three that say where to start. */
export interface WatchOptions {
  /** Starts after the event that had this `resumeToken`. The driver's own tokens work too. */
  resumeAfter?: string | object | undefined;
  /** As `resumeAfter`, and also takes the token of an `invalidate` event. */
  startAfter?: string | object | undefined;
  startAtOperationTime?: Timestamp | undefined;
  /** Where an update's `fullDocument` comes from. Default: `updateLookup`, the document as it is when the event is read. */
  fullDocument?: 'updateLookup' | 'whenAvailable' | 'required' | 'default';
  /** Needs `changeStreamPreAndPostImages` on the collection. */
  fullDocumentBeforeChange?: 'whenAvailable' | 'required' | 'off';
  /** Shows a soft delete as the update that it is, and soft-deleted documents like any others. */
  withDeleted?: boolean;
  /** Closes the stream when aborted, and makes the loop throw the reason. */
  signal?: AbortSignal | undefined;
  batchSize?: number;
  maxAwaitTimeMS?: number;
  collation?: CollationOptions;
  comment?: unknown;
}

/** What an update changed, by property path. Values that are or hold `hidden` fields are not enumerable. */
export interface UpdateDescription {
  readonly updatedFields: Readonly<Record<string, unknown>>;
  readonly removedFields: readonly string[];
  readonly truncatedArrays: readonly { readonly field: string; readonly newSize: number }[];
}

/** One change to a model's collection. `operationType` tells which other members it has. */
export type ChangeEvent<T> = {
  /** Store it once the event is dealt with, and pass it as `resumeAfter` to go on from there. */
  readonly resumeToken: string;
  readonly clusterTime: Timestamp;
  /** From MongoDB 6.0 on. */
  readonly wallTime?: Date;
} & (
  | { readonly operationType: 'insert'; readonly documentKey: { readonly _id: IdOf<T> }; readonly fullDocument: T }
  | {
      readonly operationType: 'update';
      readonly documentKey: { readonly _id: IdOf<T> };
      /** Null if the document has been deleted since. */
      readonly fullDocument: T | null;
      readonly fullDocumentBeforeChange?: T | null;
      readonly updateDescription: UpdateDescription;
    }
  | {
      readonly operationType: 'replace';
      readonly documentKey: { readonly _id: IdOf<T> };
      readonly fullDocument: T;
      readonly fullDocumentBeforeChange?: T | null;
    }
  | {
      readonly operationType: 'delete';
      readonly documentKey: { readonly _id: IdOf<T> };
      readonly fullDocumentBeforeChange?: T | null;
    }
  | { readonly operationType: 'drop' | 'rename' | 'dropDatabase' | 'invalidate' }
);

/** The changes to a model's collection, as they are committed. Leaving a `for await` loop closes it. */
export interface ChangeStream<T> extends AsyncIterableIterator<ChangeEvent<T>>, AsyncDisposable {
  /** Resolves when the stream has begun on the server. No write made after that, by anyone, is missed. */
  readonly ready: Promise<void>;
  /** The position after all that has been read, or of the start. It also moves on while a read finds nothing. */
  readonly resumeToken: string | undefined;
  /** Frees the cursor, and ends a waiting loop quietly. */
  close(): Promise<void>;
}
