import { TacitError } from '../errors/index.js';
import type { TransactionScope, TransactionRunner } from '../transaction/index.js';

const HEAD_BYTES = 1024;
const REMEDY =
  'A stream can be read only once, and a transaction may run more than once. Use the function form, which opens a ' +
  'new stream each time: upload(filename, () => createReadStream(path)). Or pass the bytes.';

export function spentStream(scope: TransactionScope | undefined): TacitError {
  return scope !== undefined && scope.attempt.number > 1
    ? new TacitError('UNSAFE_RETRY', `The transaction ran again, and the stream to upload is spent. ${REMEDY}`)
    : new TacitError('INVALID_ARGUMENT', `The stream to upload has been read from, locked or destroyed. ${REMEDY}`);
}

const readings = new WeakMap<TransactionRunner, Reading[]>();

export function hasReadStream({ tx, attempt }: TransactionScope): boolean {
  return readings.get(tx)?.some((reading) => reading.attempt === attempt.number && !reading.isReopened) === true;
}

/**
 * What one attempt has read from a stream. A new stream may only wrap a spent one, as `outer.pipe(gzip)` does, and
 * nothing but its bytes shows that. So a rerun's stream must start as the earlier one did, and be no shorter. One that
 * a function has opened may hold other bytes each time, but may not have run dry.
 */
export class Reading {
  readonly attempt: number;
  readonly isReopened: boolean;
  readonly #key: string;
  readonly #ordinal: number;
  readonly #earlier: readonly Reading[];
  readonly #twins: readonly Reading[];
  #head = Buffer.alloc(0);
  #length = 0;

  constructor(scope: TransactionScope, key: string, isReopened: boolean) {
    const all = readings.get(scope.tx) ?? [];
    this.attempt = scope.attempt.number;
    this.isReopened = isReopened;
    this.#key = key;
    this.#earlier = all.filter((other) => other.attempt < this.attempt && other.isReopened === isReopened);
    this.#ordinal = all.filter((other) => other.attempt === this.attempt && other.#key === key).length;
    this.#twins = this.#earlier.filter((other) => other.#key === key && other.#ordinal === this.#ordinal);
    all.push(this);
    readings.set(scope.tx, all);
  }

  add(bytes: Uint8Array): void {
    if (this.#length < HEAD_BYTES)
      this.#head = Buffer.concat([this.#head, bytes.subarray(0, HEAD_BYTES - this.#length)]);
    this.#length += bytes.length;
  }

  end(): void {
    if (this.isReopened) {
      if (this.#length > 0 || this.#twins.every((twin) => twin.#length === 0)) return;
      throw new TacitError(
        'UNSAFE_RETRY',
        `In attempt ${this.attempt} of the transaction, the function to upload from gave an empty stream, and earlier ` +
          'it did not. The function form must open its source anew, not wrap a stream from outside. Or pass the bytes.',
      );
    }
    const continues = (twin: Reading): boolean =>
      this.#length >= twin.#length && this.#head.subarray(0, twin.#head.length).equals(twin.#head);
    // A filename that is made anew in each attempt leaves only emptiness to go by.
    const ranDry = this.#twins.length === 0 && this.#length === 0 && this.#earlier.some((other) => other.#length > 0);
    if (!ranDry && this.#twins.every(continues)) return;
    throw new TacitError(
      'UNSAFE_RETRY',
      `Attempt ${this.attempt} of the transaction got other bytes from the stream to upload than an ` +
        `earlier one, as it would from a spent source. ${REMEDY}`,
    );
  }
}
