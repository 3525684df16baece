import type { Document, ObjectId, ReadConcernLike, ReadPreferenceLike, UUID, WriteConcernSettings } from 'mongodb';
import type { Trusted } from '../query/index.js';

/** The settings of a bucket. Its concerns yield to a transaction's. */
export interface BucketOptions {
  /** The size of the chunks of new files. Default: 255 KiB. */
  chunkSizeBytes?: number;
  /** How many bytes one transaction may upload. Default: a share of the server's cache. */
  maxTransactionBytes?: number;
  readConcern?: ReadConcernLike;
  readPreference?: ReadPreferenceLike;
  writeConcern?: WriteConcernSettings;
}

/** A filename or an id. A string is always a filename; `{ id }` names an id of any type. */
export type FileSelector = string | ObjectId | UUID | number | { readonly id: unknown };

/** A file's bytes, a Node or web stream of them, or a function that opens one anew for each attempt. */
export type FileSource =
  | ArrayBufferView
  | ArrayBuffer
  | Blob
  | AsyncIterable<Uint8Array>
  | NodeJS.ReadableStream
  | { getReader(): unknown }
  | (() => FileSource | Promise<FileSource>);

/** The options of {@link Bucket.upload}. */
export interface UploadOptions<Id = ObjectId> {
  /** The file's id. Default: a new ObjectId. */
  id?: Id;
  /** Default: the bucket's. */
  chunkSizeBytes?: number;
  /** Stored with the file, such as its content type. */
  metadata?: Document;
  /** Called after each batch of chunks, with the number of bytes written so far. If it throws, the upload fails. */
  onProgress?: (bytes: number) => unknown;
  /** Cancels the upload, which rejects with the signal's reason. */
  signal?: AbortSignal;
}

/** Picks one of the files that share a name. */
export interface RevisionOptions {
  /** 0 is the oldest and 1 the next; -1 is the newest and -2 the one before. */
  revision?: number;
}

/** The options of {@link Bucket.download}. Without a `revision`, it reads the newest. */
export interface DownloadOptions extends RevisionOptions {
  /** The offset of the first byte. Default: 0. */
  start?: number;
  /** The offset after the last byte. Default: the file's length. */
  end?: number;
  /** Destroys the stream. */
  signal?: AbortSignal;
}

/** The options of {@link Bucket.find}. */
export interface FindFilesOptions extends RevisionOptions {
  /** Default: by filename, then from the oldest to the newest. */
  sort?: Record<string, 1 | -1 | 'asc' | 'desc'>;
  skip?: number;
  limit?: number;
}

/** Conditions on files. Values are literal; MongoDB's operators go through `trusted()`. */
export type FileFilter =
  | Trusted
  | {
      _id?: unknown;
      filename?: string | Trusted;
      length?: number | Trusted;
      chunkSize?: number | Trusted;
      uploadDate?: Date | Trusted;
      metadata?: Document | Trusted;
      [path: `metadata.${string}`]: unknown;
    };

/** One revision of a file. */
export interface StoredFile<Id = ObjectId> {
  _id: Id;
  filename: string;
  /** In bytes. */
  length: number;
  chunkSize: number;
  uploadDate: Date;
  metadata?: Document;
}

/** The options of {@link Bucket.sweep}. */
export interface SweepOptions {
  /** How long ago an upload must have written its last chunk to count as crashed. Default: 24 hours. */
  olderThanMS?: number;
}
