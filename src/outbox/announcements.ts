import type { Document, ObjectId, Timestamp } from 'mongodb';
import { EMPTY_CONTEXT } from '../context/index.js';
import { isServerError } from '../errors/index.js';
import type { Connection } from '../gateway/index.js';
import { context, warn } from '../transaction/index.js';
import { HEAD, type Queue } from './queue.js';
import { Stream, type StreamHandlers } from './stream.js';

/** What a worker hears of one topic in one database. These are only hints: polling finds what they miss. */
export interface Listener {
  readonly queue: Queue;
  /** There may be ready messages from this id on. */
  announce(id: string): void;
  /** A message may fall due in this many milliseconds. */
  sweepIn(milliseconds: number): void;
}

/** No database has this name. */
const EVERY_DATABASE = '*';
/** For a user who may not watch the whole deployment. Each stream holds a socket of the pool. */
const MAX_STREAMS = 4;
/** Unauthorized, and Atlas's code for it. */
const REFUSED: readonly unknown[] = [13, 8000];

const byConnection = new WeakMap<Connection, Announcements>();

/** Tells `listener` of new messages, until the function that this gives is called. */
export function listen(listener: Listener): () => Promise<void> {
  const { connection } = listener.queue.target.databaseRef;
  const announcements = byConnection.get(connection) ?? new Announcements(connection);
  byConnection.set(connection, announcements);
  return announcements.add(listener);
}

/**
 * The change stream that all the workers of a connection share. While they serve one database it watches that
 * outbox alone, which needs no right beyond the database.
 */
class Announcements {
  readonly #connection: Connection;
  /** By database. */
  readonly #listeners = new Map<string, Set<Listener>>();
  readonly #streams = new Map<string, Stream>();
  #mayWatchAll = true;

  constructor(connection: Connection) {
    this.#connection = connection;
  }

  add(listener: Listener): () => Promise<void> {
    const database = listener.queue.target.databaseRef.db.databaseName;
    const peers = this.#listeners.get(database) ?? new Set<Listener>();
    this.#listeners.set(database, peers.add(listener));
    void this.#adjust();
    return () => {
      if (peers.delete(listener) && peers.size === 0) this.#listeners.delete(database);
      return this.#adjust();
    };
  }

  async #adjust(): Promise<void> {
    const { size } = this.#listeners;
    const watchesAll = this.#mayWatchAll && size > (this.#streams.has(EVERY_DATABASE) ? 0 : 1);
    const wanted = watchesAll ? [EVERY_DATABASE] : [...this.#listeners.keys()].slice(0, MAX_STREAMS);
    const ending = [...this.#streams].filter(([database]) => !wanted.includes(database));
    for (const [database] of ending) this.#streams.delete(database);
    for (const database of wanted) if (!this.#streams.has(database)) this.#streams.set(database, this.#open(database));
    await Promise.all(ending.map(([, stream]) => stream.end()));
  }

  #open(database: string): Stream {
    const { target } = (this.#listenersOf(database)[0] as Listener).queue;
    const isWide = database === EVERY_DATABASE;
    const handlers: StreamHandlers = {
      // What was committed before the stream began has no event.
      onOpen: () => this.#listenersOf(database).forEach((listener) => listener.announce(HEAD)),
      onEvent: (event) => this.#dispatch(event),
      onError: (error) => {
        if (isWide && isServerError(error) && REFUSED.includes(error.code)) this.#narrow();
        else if (this.#connection.status === 'open') this.#connection.report(error);
      },
    };
    return context.run(EMPTY_CONTEXT, () => new Stream(target, isWide, handlers));
  }

  #listenersOf(database: string): Listener[] {
    const sets = database === EVERY_DATABASE ? [...this.#listeners.values()] : [this.#listeners.get(database) ?? []];
    return sets.flatMap((listeners) => [...listeners]);
  }

  #narrow(): void {
    warn(
      `This user may not watch every database, so outbox workers hear at once only of messages in their first ${MAX_STREAMS} ` +
        'databases, and poll the others. The role readAnyDatabase gives them one change stream for all.',
      'OUTBOX_POLLING',
    );
    this.#mayWatchAll = false;
    void this.#adjust();
  }

  #dispatch({ ns, clusterTime, fullDocument }: Document): void {
    const { _id, topic, state, dueAt } = (fullDocument ?? {}) as {
      _id?: ObjectId;
      topic?: unknown;
      state?: unknown;
      dueAt?: Date;
    };
    for (const listener of this.#listeners.get((ns as Document | undefined)?.db as string) ?? []) {
      if (listener.queue.topic !== topic) continue;
      if (state === 'ready') listener.announce(_id?._bsontype === 'ObjectId' ? _id.toHexString() : HEAD);
      // The event's time is in whole seconds. A sweep that comes early learns the exact wait.
      if (state === 'delayed') listener.sweepIn(Number(dueAt) - ((clusterTime as Timestamp).t + 1) * 1000 || 0);
    }
  }
}
