import { setTimeout as sleep } from 'node:timers/promises';
import {
  type ChangeStream,
  type Document,
  MongoError,
  MongoNetworkError,
  MongoOperationTimeoutError,
  MongoServerSelectionError,
} from 'mongodb';
import { EMPTY_SCOPE } from '../context/index.js';
import { context, type Scope } from '../transaction/index.js';
import { explainStreamError } from './change-stream-token.js';
import type { CollectionTarget } from './command.js';
import { send } from './send.js';

/** The codes of a member that is unreachable, shutting down or changing its role, and of a cursor that it has lost. */
const PASSING: readonly unknown[] = [6, 7, 43, 89, 91, 133, 134, 189, 262, 9001, 10107, 11600, 11602, 13435, 13436];
const REOPEN_PAUSE_MS = 100;
/** How long `close` waits for a server that may be away. The cursor is still killed when it answers. */
const CLOSE_PATIENCE_MS = 1_000;

function isPassing(error: unknown): boolean {
  return (
    error instanceof MongoNetworkError ||
    error instanceof MongoServerSelectionError ||
    error instanceof MongoOperationTimeoutError ||
    (error instanceof MongoError && (error.hasErrorLabel('ResumableChangeStreamError') || PASSING.includes(error.code)))
  );
}

function ignore(): void {
  // The failure is told elsewhere, or comes after the end.
}

/**
 * A collection's raw change events, for one reader. It opens at once, in no session or transaction. The driver gives up
 * if its one try at resuming fails; this goes on trying until it is closed.
 */
export class ChangeFeed {
  /** Resolves when the server has fixed where the feed starts. */
  readonly ready: Promise<void>;
  /** The server's token for all that `next` has given. */
  position: Document | undefined;
  readonly #target: CollectionTarget;
  readonly #pipeline: readonly Document[];
  readonly #options: Document;
  readonly #scope: Scope = { ...EMPTY_SCOPE, overrides: context.current.overrides };
  #stream: ChangeStream | undefined;
  #opening: Promise<void>;
  /** The read that is in flight, or whose result has not been taken. */
  #reading: Promise<Document | null> | undefined;
  #interrupt: (() => void) | undefined;
  #closing: Promise<void> | undefined;

  constructor(target: CollectionTarget, pipeline: readonly Document[], options: Document) {
    target.place.connection.assertAccepting(false);
    this.#target = target;
    this.#pipeline = pipeline;
    this.#options = options;
    this.position = (options.startAfter ?? options.resumeAfter) as Document | undefined;
    target.place.connection.resources.add(this.close);
    this.#opening = this.#open(options);
    this.ready = this.#opening.catch((error: unknown) => this.#fail(error));
    this.ready.catch(ignore);
  }

  /** The next event; undefined once the feed has been closed, or the server has ended it. */
  async next(): Promise<Document | undefined> {
    if (this.#closing !== undefined) return await this.ready.then(() => undefined);
    return await new Promise((resolve, reject) => {
      this.#interrupt = () => resolve(undefined);
      this.#read().then(resolve, reject);
    });
  }

  readonly close = (): Promise<void> => {
    this.#interrupt?.();
    return (this.#closing ??= this.#release());
  };

  async #read(): Promise<Document | undefined> {
    await this.ready;
    for (let isBroken = false; !this.#isClosed();) {
      try {
        if (isBroken) await (this.#opening = this.#open(this.#resumeOptions()));
        isBroken = false;
        const stream = this.#stream as ChangeStream;
        const event = await (this.#reading ??= stream.tryNext());
        this.#reading = undefined;
        if (this.#isClosed()) break;
        this.position = ((event?._id ?? stream.resumeToken) as Document | null) ?? this.position;
        if (event !== null) return event;
        if (stream.closed) await this.close();
      } catch (error) {
        if (!isPassing(error)) return this.#fail(error);
        isBroken = true;
        // No event is held back here, so the driver's position is the reader's.
        this.position = (this.#stream?.resumeToken as Document | null) ?? this.position;
        await this.#stream?.close().catch(ignore);
        await sleep(REOPEN_PAUSE_MS);
      }
    }
    return undefined;
  }

  #isClosed(): boolean {
    return this.#closing !== undefined;
  }

  #resumeOptions(): Document {
    if (this.position === undefined) return this.#options;
    const options: Document = { ...this.#options, startAfter: this.position };
    delete options.resumeAfter;
    delete options.startAtOperationTime;
    return options;
  }

  async #open(options: Document): Promise<void> {
    const run = (all: Document): Promise<void> =>
      new Promise((resolve, reject) => {
        const stream = (this.#stream = this.#target.namespace.collection.watch([...this.#pipeline], all));
        // After an empty first batch the driver goes straight on to wait for more, and this is its only sign of life.
        stream.once('resumeTokenChanged', () => resolve());
        (this.#reading = stream.tryNext()).then(() => resolve(), reject);
      });
    // The only level that a change stream takes, whatever the client's is.
    const own = { ...options, readConcern: 'majority' };
    await context.run(this.#scope, () =>
      send({ operation: 'watch', target: this.#target, access: 'read', options: own, run }),
    );
  }

  #fail(error: unknown): undefined {
    if (this.#isClosed()) return undefined;
    this.#closing = this.#release();
    throw explainStreamError(error);
  }

  async #release(): Promise<void> {
    const killAfter = async (step: Promise<unknown> | undefined): Promise<void> => {
      await step?.catch(ignore);
      await this.#stream?.close().catch(ignore);
    };
    // A cursor can be killed only once it has an id, and a read in flight may yet resume on a new one.
    const killed = killAfter(this.#opening);
    void killed.then(() => killAfter(this.#reading));
    await Promise.race([killed, sleep(CLOSE_PATIENCE_MS, undefined, { ref: false })]);
    this.#target.place.connection.resources.delete(this.close);
  }
}
