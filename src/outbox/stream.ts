import type { Document } from 'mongodb';
import { READ_OPTIONS } from '../codec/index.js';
import { ChangeFeed, type CollectionTarget } from '../gateway/index.js';
import { Alarm } from './alarm.js';
import { COLLECTION } from './storage.js';

export interface StreamHandlers {
  readonly onOpen: () => void;
  readonly onEvent: (event: Document) => void;
  readonly onError: (error: unknown) => void;
}

const FIRST_PAUSE_MS = 250;
const LONGEST_PAUSE_MS = 60_000;
/** An update's event has the topic only in the looked-up document. */
const OPTIONS = { fullDocument: 'updateLookup', ...READ_OPTIONS };
const PIPELINE = [
  {
    $match: {
      'ns.coll': COLLECTION,
      $or: [{ operationType: 'insert' }, { 'updateDescription.updatedFields.state': 'ready' }],
    },
  },
  { $project: { 'ns.db': 1, clusterTime: 1, fullDocument: { _id: 1, topic: 1, state: 1, dueAt: 1 } } },
];

/** The messages that are published or become ready again, in one outbox or in all. After an error it starts afresh. */
export class Stream {
  readonly #alarm = new Alarm();
  readonly #listening: Promise<void>;
  #feed: ChangeFeed | undefined;
  #hasEnded = false;

  constructor(target: CollectionTarget, isWide: boolean, handlers: StreamHandlers) {
    this.#listening = this.#listen(target, isWide, handlers);
  }

  async end(): Promise<void> {
    this.#hasEnded = true;
    this.#alarm.ring();
    await this.#feed?.close();
    await this.#listening;
  }

  async #listen(
    target: CollectionTarget,
    isWide: boolean,
    { onOpen, onEvent, onError }: StreamHandlers,
  ): Promise<void> {
    const source = isWide ? target.databaseRef.connection.client : target.namespace.collection;
    for (let pause = FIRST_PAUSE_MS; !this.#hasEnded; pause = Math.min(pause * 2, LONGEST_PAUSE_MS)) {
      try {
        const feed = (this.#feed = new ChangeFeed(target, PIPELINE, OPTIONS, { source }));
        // A failure to open comes from `next` too.
        feed.ready.then(onOpen, () => undefined);
        for (let event = await feed.next(); event !== undefined; event = await feed.next()) {
          pause = FIRST_PAUSE_MS;
          onEvent(event);
        }
      } catch (error) {
        onError(error);
      }
      await this.#alarm.wait(pause);
    }
  }
}
