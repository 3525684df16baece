import type { Collection, Document, MongoClient } from 'mongodb';
import { EMPTY_CONTEXT } from '../../context/index.js';
import { isDriverError } from '../../errors/index.js';
import { sleep } from '../../runtime/index.js';
import { context, type AmbientContext } from '../../transaction/index.js';
import { ChangeCursor, ignore, MEMBER_LOST } from './cursor.js';
import { holdWrites } from './gate.js';
import { Recovery } from './recovery.js';
import { explainStreamError } from './token.js';
import type { CollectionTarget } from '../command.js';
import { send } from '../send.js';

/** The codes of a member that is unreachable, shutting down or changing its role, and of a cursor that it has lost. */
const PASSING: readonly unknown[] = [6, 7, 43, 89, 91, 133, 134, 189, 262, 9001, 10107, 11600, 11602, 13435, 13436];
const REOPEN_PAUSE_MS = 100;
/** How long `close` waits for a server that may be away. The cursor is still killed when it answers. */
const CLOSE_PATIENCE_MS = 1_000;

function isPassing(error: unknown): boolean {
  return (
    error === MEMBER_LOST ||
    isDriverError(error, 'MongoNetworkError') ||
    isDriverError(error, 'MongoServerSelectionError') ||
    isDriverError(error, 'MongoOperationTimeoutError') ||
    (isDriverError(error, 'MongoError') &&
      (error.hasErrorLabel('ResumableChangeStreamError') || PASSING.includes(error.code)))
  );
}

interface FeedSetup {
  /** Work that must be done before the feed opens. */
  readonly prepare?: (() => Promise<void>) | undefined;
  /** A client gives the events of the whole deployment. Default: the target's collection. */
  readonly source?: Collection | MongoClient;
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
  readonly #source: Collection | MongoClient;
  readonly #recovery: Recovery;
  readonly #options: Document;
  readonly #ambient: AmbientContext = { ...EMPTY_CONTEXT, overrides: context.current.overrides };
  /** The caller's token, until an event has shown that the server takes it. */
  #unproven: Document | undefined;
  #cursor: ChangeCursor | undefined;
  #interrupt: (() => void) | undefined;
  #closing: Promise<void> | undefined;

  constructor(
    target: CollectionTarget,
    pipeline: readonly Document[],
    options: Document,
    { prepare, source = target.namespace.collection }: FeedSetup = {},
  ) {
    target.databaseRef.connection.assertAccepting(false);
    this.#target = target;
    this.#source = source;
    this.#options = options;
    this.#unproven = this.position = (options.startAfter ?? options.resumeAfter) as Document | undefined;
    this.#recovery = new Recovery(pipeline, this.position);
    target.databaseRef.connection.resources.add(this.close);
    const open = (): Promise<void> | undefined => (this.#isClosed() ? undefined : this.#begin());
    this.ready = (prepare ? context.run(this.#ambient, prepare).then(open) : this.#begin()).then(
      () => void (this.position ??= this.#cursor?.start),
      (error: unknown) => this.#fail(error),
    );
    this.ready.catch(ignore);
  }

  /** For a feed that starts at the present: no write that this process makes from now on gets ahead of it. */
  holdWrites(): void {
    holdWrites(this.#target, this.ready);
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
    return this.#end();
  };

  async #begin(): Promise<void> {
    try {
      await this.#open(this.#options);
    } catch (error) {
      if (this.#isClosed() || !this.#recoversFrom(error)) throw error;
      await this.#begin();
    }
  }

  #recoversFrom(error: unknown): boolean {
    if (this.#recovery.slowsDownFor(error)) return true;
    // Without its event the cursor's position has run on, and a foreign token would pass from there.
    const token = this.#unproven ?? this.position;
    if (!this.#recovery.keepsEventOf(token, error)) return false;
    this.position = token;
    return true;
  }

  async #read(): Promise<Document | undefined> {
    await this.ready;
    for (let isBroken = false; !this.#isClosed();) {
      try {
        if (isBroken) await this.#open(this.#resumeOptions());
        isBroken = false;
        const cursor = this.#cursor as ChangeCursor;
        const event = await cursor.read();
        if (this.#isClosed()) break;
        this.position = (event?._id as Document | undefined) ?? cursor.token ?? this.position;
        // The server has closed the cursor, and resuming would go on with the next collection of that name.
        if (event === null ? cursor.isExhausted : event.operationType === 'invalidate') await this.#end();
        if (event !== null) {
          this.#unproven = undefined;
          this.#recovery.assertWhole(event, this.#target.namespace.collection.collectionName);
          return event;
        }
        isBroken = this.#recovery.speedsUp();
        if (isBroken) void cursor.close();
      } catch (error) {
        isBroken = true;
        // The driver has closed its stream at such an error.
        if (this.#recoversFrom(error)) continue;
        if (!isPassing(error)) return this.#fail(error);
        this.position = this.#cursor?.token ?? this.position;
        void this.#cursor?.close();
        await sleep(REOPEN_PAUSE_MS);
      }
    }
    return undefined;
  }

  #end(): Promise<void> {
    return (this.#closing ??= this.#release());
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
    const { databaseRef } = this.#target;
    const run = (all: Document): Promise<void> => {
      const stream = this.#source.watch(this.#recovery.pipeline, all);
      return (this.#cursor = new ChangeCursor(databaseRef.connection.client, stream)).opened;
    };
    // The only level that a change stream takes, whatever the client's is.
    const own = { ...options, ...this.#recovery.options, readConcern: 'majority' };
    await context.run(this.#ambient, () =>
      send({ operation: 'watch', target: this.#target, access: 'read', options: own, run }),
    );
  }

  #fail(error: unknown): undefined {
    if (this.#isClosed()) return undefined;
    void this.#end();
    throw explainStreamError(error);
  }

  async #release(): Promise<void> {
    await Promise.race([this.#cursor?.close(), sleep(CLOSE_PATIENCE_MS, { ref: false })]);
    this.#target.databaseRef.connection.resources.delete(this.close);
  }
}
