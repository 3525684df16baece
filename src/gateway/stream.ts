import type { AbstractCursor, Document } from 'mongodb';
import {
  assertNotNative,
  trackCall,
  context,
  type SessionLease,
  type AmbientContext,
  scopeRolledBack,
  sessionFor,
} from '../transaction/index.js';
import type { Command, Target } from './command.js';
import { nextBatch, streamResender } from './resending.js';
import { scopeFor, send } from './send.js';

export interface CursorCommand extends Pick<Command<unknown>, 'operation' | 'target' | 'access' | 'options' | 'input'> {
  readonly open: (options: Document) => AbstractCursor<Document>;
}

export interface StreamSource<Item> {
  /** Called at the first read, in the scope in which the stream was made. */
  start(): CursorCommand | Promise<CursorCommand>;
  /** Turns a batch into items, as part of the call that fetched it. */
  convert(documents: Document[], target: Target): Batch<Item> | Promise<Batch<Item>>;
}

/** Items, or the last items of the stream, with the error that the loop then gets, if any. */
type Batch<Item> = Item[] | { readonly last: Item[]; readonly failure?: { readonly error: unknown } };

const DONE = { done: true, value: undefined } as const;

/** Reads a cursor a batch at a time, as the loop asks for more. It belongs to the scope in which it was made. */
export class Stream<Item> implements AsyncIterableIterator<Item> {
  readonly #source: StreamSource<Item>;
  readonly #ambient: AmbientContext = context.current;
  readonly #keeper: { lease: SessionLease | undefined } = { lease: undefined };
  #command: CursorCommand | undefined;
  #cursor: AbstractCursor<Document> | undefined;
  /** The set of closers that ends with what the cursor runs on: an attempt, a session or the connection. */
  #owner: Set<() => Promise<void>> | undefined;
  /** The call that opened the cursor. The cursor ends with the nested scope that the call was in. */
  #openedBy: AmbientContext['callNode'];
  #resender: ReturnType<typeof streamResender> | undefined;
  #items: Item[] = [];
  #position = 0;
  #isExhausted = false;
  #failure: { readonly error: unknown } | undefined;
  #fetching: Promise<void> | undefined;

  constructor(source: StreamSource<Item>) {
    this.#source = source;
  }

  [Symbol.asyncIterator](): this {
    return this;
  }

  async next(): Promise<IteratorResult<Item, undefined>> {
    if (this.#openedBy?.isRolledBack) throw scopeRolledBack();
    while (this.#position >= this.#items.length) {
      if (this.#isExhausted && this.#fetching === undefined) {
        const failure = this.#failure;
        this.#failure = undefined;
        if (failure !== undefined) throw failure.error;
        return DONE;
      }
      await (this.#fetching ??= this.#fetch().finally(() => (this.#fetching = undefined)));
    }
    const attempt = this.#ambient.scope?.attempt;
    if (attempt?.isClosed) throw attempt.closedError();
    return { done: false, value: this.#items[this.#position++] as Item };
  }

  async return(): Promise<IteratorResult<Item, undefined>> {
    this.#isExhausted = true;
    await this.#fetching?.catch(() => undefined);
    this.#items = [];
    this.#failure = undefined;
    await this.#close();
    return DONE;
  }

  async #fetch(): Promise<void> {
    const current = context.current;
    assertNotNative(current);
    // A hook may read on while commit is waiting for it.
    const isSameAttempt = current.scope !== undefined && current.scope.attempt === this.#ambient.scope?.attempt;
    const ambient = isSameAttempt ? { ...this.#ambient, callNode: current.callNode } : this.#ambient;
    try {
      this.#items = await context.run(ambient, () => trackCall(() => this.#read()));
      this.#position = 0;
    } catch (error) {
      this.#isExhausted = true;
      throw error;
    } finally {
      if (this.#isExhausted) await this.#close();
    }
  }

  async #read(): Promise<Item[]> {
    const started = this.#command ?? this.#source.start();
    const command = (this.#command = started instanceof Promise ? await started : started);
    const isFirst = this.#cursor === undefined;
    const attempt = scopeFor(command.target)?.attempt;
    if (isFirst && attempt !== undefined) {
      this.#openedBy = context.current.callNode;
      this.#resender = streamResender(command.open, attempt.commandLog.closers);
    }
    const documents = await send({
      ...command,
      operation: isFirst ? command.operation : 'getMore',
      input: isFirst ? command.input : undefined,
      resend: this.#resender?.[isFirst ? 'first' : 'more'],
      keeper: this.#keeper,
      run: async (options) => {
        const cursor = (this.#cursor ??= this.#open(command, options));
        const batch = await nextBatch(cursor);
        if (batch.length === 0 || cursor.id?.isZero() === true) this.#isExhausted = true;
        return batch;
      },
    });
    const batch = await this.#source.convert(documents, command.target);
    if (Array.isArray(batch)) return batch;
    this.#isExhausted = true;
    this.#failure = batch.failure;
    return batch.last;
  }

  #open(command: CursorCommand, options: Document): AbstractCursor<Document> {
    const cursor = command.open(options);
    const { connection } = command.target.databaseRef;
    const holder = scopeFor(command.target, this.#ambient)?.attempt ?? sessionFor(this.#ambient, connection);
    this.#owner = (holder?.closers ?? connection.resources).add(this.#release);
    return cursor;
  }

  readonly #release = async (): Promise<void> => {
    this.#owner?.delete(this.#release);
    await this.#cursor?.close();
    this.#keeper.lease?.release();
  };

  /** In a transaction, `killCursors` waits in the queue like any command. If it is refused, the attempt's end sends it. */
  async #close(): Promise<void> {
    const attempt = this.#command && scopeFor(this.#command.target, this.#ambient)?.attempt;
    if (attempt === undefined || this.#cursor?.id?.isZero() !== false) await this.#release();
    else if (!attempt.isClosed) await attempt.queue.run(this.#release).catch(() => undefined);
  }
}
