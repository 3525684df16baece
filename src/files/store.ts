import { type Document, WriteConcern } from 'mongodb';
import { TacitError } from '../errors/index.js';
import {
  type ConnectionSource,
  assertWritable,
  type CollectionTarget,
  concernsOf,
  type Connection,
  scopeFor,
  databaseRefOf,
} from '../gateway/index.js';
import { context, type TransactionScope } from '../transaction/index.js';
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
export function latest({ scope }: Store): Document {
  return scope === undefined ? { ...DECODING, readPreference: 'primary', readConcern: { level: 'local' } } : DECODING;
}

/** A bucket's two collections, as one call finds them in the ambient scope. */
export interface Store {
  readonly name: string;
  readonly connection: Connection;
  readonly files: CollectionTarget;
  readonly chunks: CollectionTarget;
  /** The transaction that the call is part of. */
  readonly scope: TransactionScope | undefined;
}

export function storeOf(connectionSource: ConnectionSource, name: string, options: BucketOptions): Store {
  const databaseRef = databaseRefOf(connectionSource);
  const concerns = concernsOf(options);
  const files = { databaseRef, namespace: databaseRef.namespace(`${name}.files`), concerns };
  const chunks = { databaseRef, namespace: databaseRef.namespace(`${name}.chunks`), concerns };
  return { name, connection: databaseRef.connection, files, chunks, scope: scopeFor(files) };
}

export function assertCanWrite({ files, scope, connection }: Store): void {
  assertWritable(files);
  if (scope !== undefined) return;
  const writeConcern = concernsOf(files.concerns, context.current.overrides?.concerns)?.writeConcern;
  if ((WriteConcern.fromOptions({ writeConcern }) ?? connection.client.writeConcern)?.w !== 0) return;
  throw new TacitError(
    'UNACKNOWLEDGED_WRITE_CONCERN',
    'Files cannot be written with an unacknowledged write concern, since a lost chunk would go unnoticed. Give the ' +
      'bucket a writeConcern such as { w: 1 }.',
  );
}
