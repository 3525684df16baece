import { Readable } from 'node:stream';
import { types } from 'node:util';
import { invalidArgument, kindOf } from '../query/index.js';
import type { TransactionScope } from '../transaction/index.js';
import { spentStream } from './rereading.js';

/** A stream of any kind, opened. */
export interface Reader {
  /** Undefined at the end. */
  read(): Promise<Uint8Array | undefined>;
  /** Frees the stream without waiting for it, since it may have stalled. */
  cancel(): void;
}

/** Generators, unlike streams, cannot be asked whether they have been read. */
const opened = new WeakSet<object>();
const ignore = (): void => undefined;

export function bytesOf(value: unknown): Uint8Array | undefined {
  if (types.isUint8Array(value)) return value;
  if (ArrayBuffer.isView(value)) return new Uint8Array(value.buffer, value.byteOffset, value.byteLength);
  return types.isAnyArrayBuffer(value) ? new Uint8Array(value) : undefined;
}

function has(value: unknown, method: string | symbol): boolean {
  return typeof (value as Record<string | symbol, unknown> | null | undefined)?.[method] === 'function';
}

function isNodeStream(value: unknown): value is Readable {
  return has(value, 'pipe') && has(value, 'on') && has(value, Symbol.asyncIterator);
}

function isWebStream(value: unknown): value is ReadableStream<unknown> {
  return has(value, 'getReader');
}

/** Until a Node stream is read, an error in it would end the process, and a flowing one would lose its bytes. */
export function hold(source: unknown): void {
  if (!isNodeStream(source)) return;
  if (!source.listeners('error').includes(ignore)) source.on('error', ignore);
  if (source.readableFlowing === true) source.pause();
}

function isSpent(stream: object): boolean {
  if (opened.has(stream)) return true;
  if (isWebStream(stream)) return stream.locked || Readable.isDisturbed(stream as unknown as Readable);
  return isNodeStream(stream) && (stream.readableDidRead || stream.readableEnded || stream.destroyed);
}

export function assertReadable(source: unknown, scope: TransactionScope | undefined): void {
  if (!isWebStream(source) && !has(source, Symbol.asyncIterator)) {
    throw invalidArgument(
      `upload takes bytes, a stream or a function that opens one, and got ${kindOf(source)}. For text, pass ` +
        'Buffer.from(text); for a path, () => createReadStream(path).',
    );
  }
  if (isNodeStream(source) && source.errored && !opened.has(source)) throw source.errored;
  if (isSpent(source as object)) throw spentStream(scope);
}

function pieceOf({ done, value }: { done?: boolean; value?: unknown }): Uint8Array | undefined {
  if (done === true) return undefined;
  const bytes = bytesOf(value);
  if (bytes !== undefined) return bytes;
  throw invalidArgument(
    `The stream to upload gave ${kindOf(value)} instead of bytes. Set no encoding on it, and yield Buffer.from(text) ` +
      'for text.',
  );
}

export function openReader(source: unknown, scope: TransactionScope | undefined): Reader {
  hold(source);
  assertReadable(source, scope);
  if (isWebStream(source)) {
    const reader = source.getReader();
    return { read: async () => pieceOf(await reader.read()), cancel: () => void reader.cancel().catch(ignore) };
  }
  const iterator = (source as AsyncIterable<unknown>)[Symbol.asyncIterator]();
  opened.add(source as object);
  let isSuspended = false;
  return {
    async read() {
      isSuspended = false;
      const result = await iterator.next();
      isSuspended = true;
      return pieceOf(result);
    },
    cancel() {
      // An iterator's return() waits behind a pending read, and does nothing before the first.
      if (!isSuspended && isNodeStream(source)) source.destroy();
      (async () => await iterator.return?.())().catch(ignore);
    },
  };
}
