import { ObjectId } from 'mongodb';
import { send } from '../gateway/index.js';
import type { Interruption } from '../transaction/index.js';
import type { Budget } from './budget.js';
import type { Store } from './store.js';

const BATCH_BYTES = 2 * 2 ** 20;
const MAX_BATCH_CHUNKS = 1_000;
/** While the server stores one batch, the next is on its way and a third is being filled. */
const MAX_IN_FLIGHT = 2;

interface ChunkWriterSetup {
  readonly store: Store;
  readonly id: unknown;
  readonly chunkSize: number;
  readonly budget: Budget | undefined;
  readonly interruption: Interruption;
  readonly onProgress: ((bytes: number) => unknown) | undefined;
  /** Told the ids of chunks before they are sent. */
  readonly onSend: (ids: ObjectId[]) => void;
}

/** Cuts bytes into chunks and inserts them in batches, in a fixed amount of memory. */
export class ChunkWriter {
  /** The bytes and the chunks sent so far. */
  length = 0;
  count = 0;
  readonly #setup: ChunkWriterSetup;
  readonly #batchSize: number;
  readonly #inFlight: Promise<void>[] = [];
  /** Buffers whose chunks have been stored, to be filled again. Not in a transaction, which may send chunks again. */
  readonly #spare: Uint8Array[] = [];
  #batch: Uint8Array[] = [];
  #partial: Uint8Array | undefined;
  #filled = 0;

  constructor(setup: ChunkWriterSetup) {
    this.#setup = setup;
    this.#batchSize = Math.min(Math.ceil(BATCH_BYTES / setup.chunkSize), MAX_BATCH_CHUNKS);
  }

  /** Writes a whole file from where it lies, with no copy. */
  async writeAll(bytes: Uint8Array): Promise<void> {
    const { chunkSize } = this.#setup;
    for (let offset = 0; offset < bytes.length; offset += chunkSize) {
      if (this.#batch.push(bytes.subarray(offset, offset + chunkSize)) === this.#batchSize) await this.#flush(false);
    }
  }

  /** Copies a piece of a stream, whose producer may use the buffer again. */
  async write(piece: Uint8Array): Promise<void> {
    const { chunkSize } = this.#setup;
    for (let offset = 0; offset < piece.length;) {
      const chunk = (this.#partial ??= this.#spare.pop() ?? Buffer.allocUnsafe(chunkSize));
      const part = piece.subarray(offset, offset + chunkSize - this.#filled);
      chunk.set(part, this.#filled);
      offset += part.length;
      this.#filled += part.length;
      if (this.#filled < chunkSize) return;
      this.#partial = undefined;
      this.#filled = 0;
      if (this.#batch.push(chunk) === this.#batchSize) await this.#flush(this.#setup.store.scope === undefined);
    }
  }

  async end(): Promise<void> {
    if (this.#partial !== undefined) this.#batch.push(this.#partial.subarray(0, this.#filled));
    if (this.#batch.length > 0) await this.#flush(false);
    await this.settle();
    this.#setup.interruption.throwIfRaised();
  }

  /** Waits until no insert is under way. Their failures go to the interruption. */
  async settle(): Promise<void> {
    await Promise.all(this.#inFlight);
  }

  async #flush(recycles: boolean): Promise<void> {
    const { budget, interruption, onProgress } = this.#setup;
    const batch = this.#batch;
    const bytes = batch.reduce((sum, chunk) => sum + chunk.length, 0);
    this.#batch = [];
    if (this.#inFlight.length >= MAX_IN_FLIGHT) await this.#inFlight.shift();
    await budget?.spend(bytes);
    interruption.throwIfRaised();
    const written = (this.length += bytes);
    const previous = this.#inFlight.at(-1);
    const store = async (): Promise<void> => {
      await this.#insert(batch);
      if (recycles) this.#spare.push(...batch);
      await previous;
      interruption.throwIfRaised();
      await onProgress?.(written);
    };
    this.#inFlight.push(store().catch((error: unknown) => void interruption.raise(error)));
  }

  #insert(batch: readonly Uint8Array[]): Promise<unknown> {
    const { store, id, budget, onSend } = this.#setup;
    const chunks = batch.map((data) => ({ _id: new ObjectId(), files_id: id, n: this.count++, data }));
    onSend(chunks.map(({ _id }) => _id));
    return send({
      operation: 'insertMany',
      target: store.chunks,
      access: 'insert',
      input: batch,
      // The error is explained here, before the transaction takes it for a transient one.
      run: (options) =>
        store.chunks.namespace.collection.insertMany(chunks, options).catch((error: unknown) => {
          throw budget === undefined ? error : budget.explain(error);
        }),
    });
  }
}
