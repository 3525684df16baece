import type { Readable } from 'node:stream';
import type { Document, ObjectId } from 'mongodb';
import { checkOptionNames } from '../errors/index.js';
import { type ConnectionSource, checkCollectionName, crud, notInTransaction } from '../gateway/index.js';
import { trackCall } from '../transaction/index.js';
import {
  checkBucketOptions,
  checkCount,
  checkDownloadOptions,
  checkFilename,
  checkFindOptions,
  checkUploadOptions,
} from './arguments.js';
import { deleteFiles, renameFiles } from './changes.js';
import { download } from './download.js';
import { prepare } from './layout.js';
import { compileFileFilter, findSelected, isFilter, revisionNeedsName, select } from './selection.js';
import { hold } from './source.js';
import { assertCanWrite, type Store, storeOf } from './store.js';
import { sweep } from './sweep.js';
import type {
  BucketOptions,
  DownloadOptions,
  FileFilter,
  FileSelector,
  FileSource,
  FindFilesOptions,
  RevisionOptions,
  StoredFile,
  SweepOptions,
  UploadOptions,
} from './types.js';
import { Upload } from './upload.js';

const REVISION_OPTIONS = new Set(['revision']);
const SWEEP_OPTIONS = new Set(['olderThanMS']);
const DAY_MS = 24 * 60 * 60 * 1000;

/**
 * Files in the GridFS format, which commit and roll back with the ambient transaction. `db.files()` gives one.
 *
 * @example
 * ```ts
 * await DB.transaction(async () => {
 *   const account = await Account.create({ number: 1 });
 *   await DB.files('statements').upload(`${account.number}.txt`, Buffer.from('Opened'));
 * });
 * ```
 */
export class Bucket {
  /** Its collections are `<name>.files` and `<name>.chunks`. */
  readonly name: string;
  readonly #connectionSource: ConnectionSource;
  readonly #options: BucketOptions;

  /** @internal */
  constructor(connectionSource: ConnectionSource, name = 'fs', options: BucketOptions = {}) {
    checkBucketOptions(options);
    this.name = checkCollectionName(name);
    this.#connectionSource = connectionSource;
    this.#options = { ...options };
  }

  /**
   * Stores a file as the newest revision of `filename`, and gives its id. In a transaction, pass bytes or a function
   * that opens a stream: a retry cannot read a stream again. Bytes must stay as they are until the call settles.
   * Rejects with `TRANSACTION_TOO_LARGE` if a transaction's files exceed the bucket's `maxTransactionBytes`.
   *
   * @example
   * ```ts
   * const id = await DB.files().upload('hello.txt', Buffer.from('Hello'), { metadata: { type: 'text/plain' } });
   * ```
   */
  upload<Id = ObjectId>(filename: string, source: FileSource, options: UploadOptions<Id> = {}): Promise<NoInfer<Id>> {
    hold(source);
    return trackCall(async () => {
      checkFilename(filename);
      checkUploadOptions(options);
      return (await new Upload(this.#writable(), filename, options, this.#options).run(source)) as Id;
    });
  }

  /**
   * Streams a file's bytes, by default those of the newest revision. The stream belongs to the transaction in which it
   * was made. It fails with `NOT_FOUND` if there is no such file, and with `CORRUPT_FILE` if a chunk is amiss.
   *
   * @example
   * ```ts
   * for await (const bytes of DB.files().download('hello.txt', { revision: 0 })) console.log(bytes);
   * ```
   */
  download(file: FileSelector, options: DownloadOptions = {}): Readable {
    checkDownloadOptions(options);
    return download(this.#store(), select(file, options.revision), { ...options });
  }

  /**
   * Lists the revisions of a filename from the oldest, the file with an id, or the files that match a filter.
   *
   * @example
   * ```ts
   * const [newest] = await DB.files().find('hello.txt', { revision: -1 });
   * const texts = await DB.files().find({ 'metadata.type': 'text/plain' }, { limit: 20 });
   * ```
   */
  find<Id = ObjectId>(which: FileSelector | FileFilter, options?: FindFilesOptions): Promise<StoredFile<Id>[]>;
  /** Lists all files. */
  find<Id = ObjectId>(): Promise<StoredFile<Id>[]>;
  find(...args: [which?: unknown, options?: FindFilesOptions]): Promise<Document[]> {
    return trackCall(async () => {
      // An undefined name must not widen to all files.
      const [which, options = {}] = args.length === 0 ? [{}] : args;
      checkFindOptions(options);
      const { revision, sort = { filename: 1, uploadDate: 1 }, skip, limit } = options;
      const store = this.#store();
      if (revision !== undefined && isFilter(which)) throw revisionNeedsName();
      const selection = isFilter(which) ? { filter: compileFileFilter(which) } : select(which, revision);
      const found =
        revision === undefined
          ? await crud.readAll(crud.findCommand(store.files, selection.filter, { sort, skip, limit }))
          : [await findSelected(store, selection, {})];
      return found.flatMap((file) =>
        file === null ? [] : { ...file, length: Number(file.length), chunkSize: Number(file.chunkSize) },
      );
    });
  }

  /**
   * Renames the file with an id, all revisions of a filename, or the one that `revision` names. Gives their number, and
   * rejects with `NOT_FOUND` if there is none.
   *
   * @example
   * ```ts
   * await DB.files().rename('draft.txt', 'final.txt');
   * ```
   */
  rename(file: FileSelector, newFilename: string, options: RevisionOptions = {}): Promise<number> {
    return trackCall(async () => {
      checkOptionNames('rename', options, REVISION_OPTIONS);
      return await renameFiles(this.#writable(), select(file, options.revision), checkFilename(newFilename));
    });
  }

  /**
   * Deletes the file with an id, all revisions of a filename, or the one that `revision` names. Gives their number, and
   * rejects with `NOT_FOUND` if there is none.
   *
   * @example
   * ```ts
   * await DB.files().delete('hello.txt', { revision: 0 });
   * ```
   */
  delete(file: FileSelector, options: RevisionOptions = {}): Promise<number> {
    return trackCall(async () => {
      checkOptionNames('delete', options, REVISION_OPTIONS);
      return await deleteFiles(this.#writable(), select(file, options.revision));
    });
  }

  /**
   * Removes the chunks that crashed uploads and deletes have left without a file, and gives their number. `olderThanMS`
   * is a day by default. Rejects with `NOT_ALLOWED_IN_TRANSACTION` in a transaction.
   *
   * @example
   * ```ts
   * const removed = await DB.files().sweep();
   * ```
   */
  sweep(options: SweepOptions = {}): Promise<number> {
    return trackCall(async () => {
      checkOptionNames('sweep', options, SWEEP_OPTIONS);
      checkCount('olderThanMS', options.olderThanMS, 0);
      const store = this.#writable();
      if (store.scope === undefined) return await sweep(store, options.olderThanMS ?? DAY_MS);
      throw notInTransaction(
        'A sweep cannot be part of a transaction, whose snapshot hides the uploads that have finished since',
        'Call it before or after, or through db.outside(fn).',
      );
    });
  }

  /**
   * Creates the bucket's collections and indexes now, which its first upload would otherwise do.
   *
   * @example
   * ```ts
   * await DB.files('invoices').createIndexes();
   * ```
   */
  createIndexes(): Promise<void> {
    return trackCall(async () => await prepare(this.#writable()));
  }

  #store(): Store {
    return storeOf(this.#connectionSource, this.name, this.#options);
  }

  #writable(): Store {
    const store = this.#store();
    assertCanWrite(store);
    return store;
  }
}
