import { Readable } from 'node:stream';
import type { Binary, Document } from 'mongodb';
import { bsonTypeOf } from '../codec/index.js';
import { TacitError } from '../errors/index.js';
import { crud, type CursorCommand, Stream } from '../gateway/index.js';
import { invalidArgument } from '../query/index.js';
import { describeId, findSelected, notFound, type Selection } from './selection.js';
import { DECODING, type Store } from './store.js';
import type { DownloadOptions } from './types.js';

const BATCH_BYTES = 7 * 2 ** 20;
const MAX_BATCH_CHUNKS = 10_000;

/** Checks a file's chunks as they arrive, and cuts out the bytes that were asked for. */
class ChunkRange {
  readonly #store: Store;
  readonly #id: unknown;
  readonly #length: number;
  readonly #chunkSize: number;
  readonly #start: number;
  readonly #end: number;
  /** The number after that of the last chunk wanted. */
  readonly #stop: number;
  #next: number;

  constructor(store: Store, file: Document, { start = 0, end }: DownloadOptions) {
    this.#store = store;
    this.#id = file._id;
    const length = (this.#length = file.length as number);
    const chunkSize = (this.#chunkSize = length === 0 ? 1 : (file.chunkSize as number));
    if (!Number.isSafeInteger(length) || length < 0 || !Number.isSafeInteger(chunkSize) || chunkSize < 1) {
      throw this.#corrupt('its length or its chunkSize is not a valid number');
    }
    this.#start = start;
    this.#end = end ?? length;
    if (start > length || this.#end > length) {
      throw invalidArgument(`The range goes past the end of the file. Keep start and end within its ${length} bytes.`);
    }
    this.#next = Math.floor(start / chunkSize);
    this.#stop = Math.ceil(this.#end / chunkSize);
  }

  /** The query is open at an end of the file, so that a chunk beyond it shows. */
  command(): CursorCommand {
    const bounds = {
      ...(this.#start > 0 && { $gte: this.#next }),
      ...(this.#end < this.#length && { $lt: this.#stop }),
    };
    const filter = { files_id: { $eq: this.#id }, ...(Object.keys(bounds).length > 0 && { n: bounds }) };
    const batchSize = Math.min(Math.ceil(BATCH_BYTES / this.#chunkSize), MAX_BATCH_CHUNKS);
    return crud.findCommand(this.#store.chunks, filter, { ...DECODING, sort: { n: 1 }, batchSize });
  }

  take(chunk: Document): Uint8Array[] {
    const { n, data } = chunk as { n: unknown; data: Binary };
    const expected = this.#next++;
    if (n !== expected) {
      const isGap = typeof n === 'number' && n > expected && expected < this.#stop;
      throw this.#corrupt(
        isGap ? `chunk ${expected} is missing` : `it has an extra chunk in the place of chunk ${expected}`,
      );
    }
    if (bsonTypeOf(data) !== 'Binary') throw this.#corrupt(`chunk ${expected} holds no binary data`);
    const offset = expected * this.#chunkSize;
    // Some writers end a file with an empty chunk.
    const size = Math.max(0, Math.min(this.#chunkSize, this.#length - offset));
    if (data.length() !== size) {
      throw this.#corrupt(
        size === 0 ? `chunk ${expected} is extra` : `chunk ${expected} has ${data.length()} bytes instead of ${size}`,
      );
    }
    const bytes = data.buffer.subarray(
      Math.max(0, this.#start - offset),
      Math.max(0, Math.min(size, this.#end - offset)),
    );
    return bytes.length === 0 ? [] : [bytes];
  }

  assertComplete(): void {
    if (this.#next < this.#stop) throw this.#corrupt(`chunk ${this.#next} is missing`);
  }

  #corrupt(fault: string): TacitError {
    return new TacitError(
      'CORRUPT_FILE',
      `The file ${describeId(this.#id)} in the bucket "${this.#store.name}" cannot be read: ${fault}. Unless it was ` +
        'deleted during the download, it is damaged: restore it, or upload it again.',
    );
  }
}

export function download(store: Store, selection: Selection, options: DownloadOptions): Readable {
  let range: ChunkRange | undefined;
  const pieces = new Stream<Uint8Array>({
    async start() {
      const file = await findSelected(store, selection, { ...DECODING, projection: { length: 1, chunkSize: 1 } });
      if (file === null) throw notFound(store, selection);
      range = new ChunkRange(store, file, options);
      return range.command();
    },
    convert: (chunks) => chunks.flatMap((chunk) => (range as ChunkRange).take(chunk)),
  });

  async function next(): Promise<Uint8Array | null> {
    const { done, value } = await pieces.next();
    if (done !== true) return value;
    range?.assertComplete();
    return null;
  }

  return new Readable({
    signal: options.signal,
    read() {
      next()
        .then((bytes) => this.destroyed || this.push(bytes))
        .catch((error: unknown) => this.destroy(error as Error));
    },
    destroy(error, done) {
      pieces.return().then(
        () => done(error),
        (failure: unknown) => done(error ?? (failure as Error)),
      );
    },
  });
}
