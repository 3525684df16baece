import type { Document, Sort } from 'mongodb';
import { TacitError } from '../../errors/index.js';
import { bind, trackCall } from '../../transaction/index.js';
import { readAll } from '../crud.js';
import { type CursorCommand, Stream } from '../stream.js';

/** The results of `find` or `aggregate` on a {@link RawCollection}. It belongs to the transaction in which it was made. */
export class RawCursor<T = Document> implements AsyncIterable<T> {
  readonly #stream: Stream<T>;
  readonly #readAll: () => Promise<Document[]>;
  #hasStarted = false;

  /** @internal */
  constructor(command: () => CursorCommand) {
    this.#stream = new Stream({ start: command, convert: (documents) => documents as T[] });
    this.#readAll = bind(() => trackCall(() => readAll(command())));
  }

  [Symbol.asyncIterator](): AsyncIterator<T> {
    this.#hasStarted = true;
    return this.#stream;
  }

  /** The next document, or null at the end. */
  async next(): Promise<T | null> {
    return ((await this[Symbol.asyncIterator]().next()).value as T | undefined) ?? null;
  }

  /** All the documents that are left. */
  async toArray(): Promise<T[]> {
    if (!this.#hasStarted) {
      void this.close();
      return (await this.#readAll()) as T[];
    }
    const documents: T[] = [];
    for await (const document of this) documents.push(document);
    return documents;
  }

  /** Frees the cursor on the server. Leaving a `for await` loop does the same. */
  async close(): Promise<void> {
    this.#hasStarted = true;
    await this.#stream.return();
  }

  /** @internal */
  protected assertUnread(): void {
    if (!this.#hasStarted) return;
    throw new TacitError('INVALID_ARGUMENT', 'The cursor has been read from already. Shape it before the first read.');
  }
}

/** A {@link RawCursor} that can still be shaped before its first read. */
export class RawFindCursor<T = Document> extends RawCursor<T> {
  readonly #options: Document;

  /** @internal */
  constructor(options: Document | undefined, command: (options: Document) => CursorCommand) {
    const own = { ...options };
    super(() => command(own));
    this.#options = own;
  }

  /** Orders the results. */
  sort(sort: Sort): this {
    return this.#set('sort', sort);
  }

  /** Leaves out the first `count` results. */
  skip(count: number): this {
    return this.#set('skip', count);
  }

  /** Yields at most `count` results. */
  limit(count: number): this {
    return this.#set('limit', count);
  }

  /** Loads only some fields. */
  project(projection: Document): this {
    return this.#set('projection', projection);
  }

  /** Fetches this many documents at a time. */
  batchSize(count: number): this {
    return this.#set('batchSize', count);
  }

  #set(name: string, value: unknown): this {
    this.assertUnread();
    this.#options[name] = value;
    return this;
  }
}
