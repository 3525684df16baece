import type { Document, ObjectId } from 'mongodb';
import { ChangeFeed } from '../gateway/index.js';
import { Alarm } from './alarm.js';
import { HEAD, type Queue } from './queue.js';

const FIRST_PAUSE_MS = 250;
const LONGEST_PAUSE_MS = 60_000;

/** Tells a worker from which id on there may be new messages. These are only hints: polling finds what they miss. */
export class Announcements {
  readonly #alarm = new Alarm();
  readonly #listening: Promise<void>;
  #feed: ChangeFeed | undefined;
  #hasEnded = false;

  constructor(queue: Queue, announce: (id: string) => void, report: (error: unknown) => void) {
    this.#listening = this.#listen(queue, announce, report);
  }

  async end(): Promise<void> {
    this.#hasEnded = true;
    this.#alarm.ring();
    await this.#feed?.close();
    await this.#listening;
  }

  async #listen(
    { target, topic }: Queue,
    announce: (id: string) => void,
    report: (error: unknown) => void,
  ): Promise<void> {
    const published = { operationType: 'insert', 'fullDocument.topic': topic, 'fullDocument.state': 'ready' };
    const returned = { operationType: 'update', 'updateDescription.updatedFields.state': 'ready' };
    const pipeline = [{ $match: { $or: [published, returned] } }, { $project: { documentKey: 1 } }];
    for (let pause = FIRST_PAUSE_MS; !this.#hasEnded; pause = Math.min(pause * 2, LONGEST_PAUSE_MS)) {
      try {
        const feed = (this.#feed = new ChangeFeed(target, pipeline, {}));
        // What was committed before the feed began has no event. A failure to open comes from `next` too.
        feed.ready.then(
          () => announce(HEAD),
          () => undefined,
        );
        for (let event = await feed.next(); event !== undefined; event = await feed.next()) {
          pause = FIRST_PAUSE_MS;
          const id = (event.documentKey as Document | undefined)?._id as ObjectId | undefined;
          announce(id?._bsontype === 'ObjectId' ? id.toHexString() : HEAD);
        }
      } catch (error) {
        report(error);
      }
      await this.#alarm.wait(pause);
    }
  }
}
