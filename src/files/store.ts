import { type Document, WriteConcern } from 'mongodb';
import { TacitError } from '../errors/index.js';
import {
  type Anchor,
  assertWritable,
  type CollectionTarget,
  concernsOf,
  type Connection,
  frameFor,
  placeOf,
} from '../gateway/index.js';
import { context, type Frame } from '../transaction/index.js';
import type { BucketOptions } from './types.js';

/** How our own reads are decoded, whatever the client's settings. */
export const DECODING: Document = {
  raw: false,
  promoteValues: true,
  promoteLongs: true,
  promoteBuffers: false,
  useBigInt64: false,
};

/** For a read that a write depends on, which must not be stale. */
export function latest({ frame }: Store): Document {
  return frame === undefined ? { ...DECODING, readPreference: 'primary', readConcern: { level: 'local' } } : DECODING;
}

/** A bucket's two collections, as one call finds them in the ambient scope. */
export interface Store {
  readonly name: string;
  readonly connection: Connection;
  readonly files: CollectionTarget;
  readonly chunks: CollectionTarget;
  /** The transaction that the call is part of. */
  readonly frame: Frame | undefined;
}

export function storeOf(anchor: Anchor, name: string, options: BucketOptions): Store {
  const place = placeOf(anchor);
  const concerns = concernsOf(options);
  const files = { place, namespace: place.namespace(`${name}.files`), concerns };
  const chunks = { place, namespace: place.namespace(`${name}.chunks`), concerns };
  return { name, connection: place.connection, files, chunks, frame: frameFor(files) };
}

export function assertCanWrite({ files, frame, connection }: Store): void {
  assertWritable(files);
  if (frame !== undefined) return;
  const writeConcern = concernsOf(files.concerns, context.current.overrides?.concerns)?.writeConcern;
  if ((WriteConcern.fromOptions({ writeConcern }) ?? connection.client.writeConcern)?.w !== 0) return;
  throw new TacitError(
    'UNACKNOWLEDGED_WRITE_CONCERN',
    'Files cannot be written with an unacknowledged write concern, since a lost chunk would go unnoticed. Give the ' +
      'bucket a writeConcern such as { w: 1 }.',
  );
}
