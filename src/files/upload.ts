import { type Document, Long, ObjectId } from 'mongodb';
import { DuplicateKeyError, isDriverError, messageOf, TacitError } from '../errors/index.js';
import { closedConnection, type CollectionTarget, crud } from '../gateway/index.js';
import { Interruption, type TransactionScope } from '../transaction/index.js';
import { copyMetadata } from './arguments.js';
import { Budget } from './budget.js';
import { ChunkWriter } from './chunk-writer.js';
import { prepare } from './layout.js';
import { Reading } from './rereading.js';
import { Revision } from './revisions.js';
import { describeId } from './selection.js';
import { assertReadable, bytesOf, openReader } from './source.js';
import { latest, type Store } from './store.js';
import { protect } from './sweep.js';
import type { BucketOptions, UploadOptions } from './types.js';

const DEFAULT_CHUNK_BYTES = 255 * 1024;

/** One upload: the chunks first, then the document that makes them a file. */
export class Upload {
  readonly #store: Store;
  readonly #filename: string;
  readonly #id: unknown;
  readonly #chunkSize: number;
  readonly #metadata: Document | undefined;
  readonly #signal: AbortSignal | undefined;
  readonly #budget: Budget | undefined;
  readonly #interruption = new Interruption();
  readonly #writer: ChunkWriter;
  /** Kept for an id of the caller's, under which there may be chunks that are not ours. */
  readonly #ownChunks: ObjectId[][] | undefined;
  /** Matches the file's document, once that may have been stored. */
  #ownFile: Document | undefined;

  constructor(store: Store, filename: string, options: UploadOptions<unknown>, defaults: BucketOptions) {
    this.#store = store;
    this.#filename = filename;
    this.#id = options.id ?? new ObjectId();
    this.#chunkSize = options.chunkSizeBytes ?? defaults.chunkSizeBytes ?? DEFAULT_CHUNK_BYTES;
    this.#metadata = copyMetadata(options.metadata);
    this.#signal = options.signal;
    this.#budget = store.scope && new Budget(store.scope, store.connection, defaults.maxTransactionBytes);
    this.#ownChunks = options.id === undefined ? undefined : [];
    this.#writer = new ChunkWriter({
      store,
      id: this.#id,
      chunkSize: this.#chunkSize,
      budget: this.#budget,
      interruption: this.#interruption,
      onProgress: options.onProgress,
      onSend: (ids) => this.#ownChunks?.push(ids),
    });
  }

  async run(source: unknown): Promise<unknown> {
    const { scope, connection } = this.#store;
    const isInMemory = bytesOf(source) !== undefined || source instanceof Blob;
    if (!isInMemory && typeof source !== 'function') assertReadable(source, scope);
    this.#signal?.throwIfAborted();
    const revision = new Revision(this.#store, this.#filename, isInMemory);
    const unprotect = protect(this.#store, this.#id);
    const onAbort = (): void => void this.#interruption.raise(this.#signal?.reason);
    this.#signal?.addEventListener('abort', onAbort);
    const work = this.#storeOrUndo(source, revision);
    // The end of the attempt, or of the connection, must not leave the upload waiting for its source.
    const cancel = (): void => void this.#interruption.raise(scope?.attempt.closedError() ?? closedConnection());
    const stop = (): Promise<void> => Promise.resolve(cancel());
    const task = { finished: work.catch(() => undefined), cancel };
    if (scope === undefined) connection.tasks.add(task);
    else scope.attempt.closers.add(stop);
    try {
      await work;
      return this.#id;
    } finally {
      connection.tasks.delete(task);
      scope?.attempt.closers.delete(stop);
      this.#signal?.removeEventListener('abort', onAbort);
      unprotect();
      revision.release();
    }
  }

  async #storeOrUndo(source: unknown, revision: Revision): Promise<void> {
    try {
      // Before the source is touched, since this may run the transaction again.
      await prepare(this.#store);
      if (this.#ownChunks !== undefined) await this.#assertIdIsFree();
      this.#interruption.throwIfRaised();
      await this.#copy(source, false);
      await this.#writer.end();
      await this.#publish(await this.#interruption.race(revision.date()));
    } catch (error) {
      this.#interruption.raise(error);
      await this.#writer.settle();
      if (this.#store.scope === undefined) await this.#undo();
      throw error;
    }
  }

  /** The unique indexes would object too, but only after chunks may have been added to the other file. */
  async #assertIdIsFree(): Promise<void> {
    const { files } = this.#store;
    const options = { ...latest(this.#store), projection: { _id: 1 } };
    if ((await crud.findOne(files, { _id: { $eq: this.#id } }, options)) === null) return;
    throw new DuplicateKeyError(files.namespace.collection.collectionName, ['_id'], undefined);
  }

  async #copy(source: unknown, isReopened: boolean): Promise<void> {
    if (typeof source === 'function') return await this.#copy(await this.#open(source as () => unknown), true);
    const bytes = bytesOf(source);
    if (bytes !== undefined) {
      await this.#budget?.assertRoomFor(bytes.length);
      return await this.#writer.writeAll(bytes);
    }
    if (source instanceof Blob) {
      await this.#budget?.assertRoomFor(source.size);
      return await this.#pump(source.stream(), undefined);
    }
    await this.#pump(
      source,
      (scope) => new Reading(scope, `${this.#store.files.namespace.key}/${this.#filename}`, isReopened),
    );
  }

  async #pump(source: unknown, track: ((scope: TransactionScope) => Reading) | undefined): Promise<void> {
    const { scope } = this.#store;
    scope?.attempt.assertNotDoomed();
    const reader = openReader(source, scope);
    const reading = scope && track?.(scope);
    try {
      for (let piece; (piece = await this.#interruption.race(reader.read())) !== undefined;) {
        reading?.add(piece);
        await this.#writer.write(piece);
      }
    } catch (error) {
      reader.cancel();
      throw error;
    }
    reading?.end();
  }

  async #open(open: () => unknown): Promise<unknown> {
    const opening = Promise.resolve(open());
    try {
      return await this.#interruption.race(opening);
    } catch (error) {
      // A stream that arrives after an interruption has nobody else to close it.
      opening.then((late) => openReader(late, undefined).cancel()).catch(() => undefined);
      throw error;
    }
  }

  async #publish(uploadDate: Date): Promise<void> {
    const { files, chunks, scope } = this.#store;
    const { length, count } = this.#writer;
    const identity = {
      length: Long.fromNumber(length),
      chunkSize: this.#chunkSize,
      uploadDate,
      filename: this.#filename,
    };
    const file = { _id: this.#id, ...identity, ...(this.#metadata && { metadata: this.#metadata }) };
    this.#ownFile = { _id: { $eq: this.#id }, ...identity };
    try {
      await crud.insertOne(files, file, undefined);
    } catch (error) {
      if (error instanceof DuplicateKeyError) this.#ownFile = undefined;
      throw error;
    }
    if (scope !== undefined || count === 0) return;
    // From here on no sweep takes these chunks, so a full count is final.
    const stored = await crud.read(chunks, 'countDocuments', latest(this.#store), (collection, options) =>
      collection.countDocuments({ files_id: { $eq: this.#id } }, options),
    );
    if (stored === count) return;
    throw new TacitError(
      'CORRUPT_FILE',
      `The upload wrote ${count} chunks, but the file ${describeId(this.#id)} had ${stored}, so it was not kept. Another ` +
        'writer deleted, swept or added some meanwhile. Upload it again, and give sweep() a longer olderThanMS.',
    );
  }

  /** A write that failed may still have been applied. The document goes first, so that no file lacks its chunks. */
  async #undo(): Promise<void> {
    const { files, chunks, connection } = this.#store;
    try {
      if (this.#ownFile !== undefined) await discard(files, 'deleteOne', this.#ownFile);
      if (this.#ownChunks !== undefined) {
        for (const ids of this.#ownChunks) await discard(chunks, 'deleteMany', { _id: { $in: ids } });
      } else if (this.#writer.count > 0) {
        await discard(chunks, 'deleteMany', { files_id: this.#id });
      }
    } catch (cause) {
      const message =
        `The failed upload ${describeId(this.#id)} could not be removed: ${messageOf(cause)}\n` +
        "delete() that id, or let the bucket's sweep() remove its chunks.";
      connection.report(new TacitError('CORRUPT_FILE', message, { cause }));
    }
  }
}

/** The upload's own write concern may be the very thing that failed. */
async function discard(
  target: CollectionTarget,
  operation: 'deleteOne' | 'deleteMany',
  filter: Document,
): Promise<void> {
  const remove = (): Promise<unknown> => crud.remove(target, operation, filter, { writeConcern: { w: 1 } });
  try {
    // The driver does not repeat a deleteMany by itself, though this one is safe to.
    await remove().catch(remove);
  } catch (error) {
    if (!isDriverError(error, 'MongoWriteConcernError')) throw error;
  }
}
