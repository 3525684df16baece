import { nextTurn, now } from '../runtime/index.js';
import { context } from '../transaction/index.js';
import { Alarm } from './alarm.js';
import { Announcements } from './announcements.js';
import { deliver, type Handler, parkedError } from './delivery.js';
import { Leases } from './leases.js';
import { pauseAfter } from './options.js';
import { HEAD, type Queue } from './queue.js';
import { prepare, type StoredMessage } from './storage.js';
import { sweep } from './sweep.js';
import type { OutboxWorker } from './types.js';

const SHORTEST_SWEEP_GAP_MS = 10;
const PAUSE_AFTER_ERROR_MS = 1_000;

/** Delivers one topic's messages. It runs in the scope in which it is made. */
export class Worker implements OutboxWorker {
  readonly #queue: Queue;
  readonly #handler: Handler;
  readonly #leases: Leases;
  readonly #running = new Set<StoredMessage>();
  readonly #claimAlarm = new Alarm();
  readonly #sweepAlarm = new Alarm();
  readonly #finished: Promise<void>;
  /**
   * Where the next claim starts; undefined if nothing is known to be ready. A scan from the head would step over the
   * index entries of all the messages just delivered, which the storage engine keeps for minutes.
   */
  #from: string | undefined;
  #wasIdle = false;
  #hasSuspects = false;
  #needsIndexes = false;
  #isStopping = false;

  /** It claims nothing before `start` resolves. */
  constructor(queue: Queue, handler: Handler, start: Promise<void> | undefined) {
    this.#queue = queue;
    this.#handler = handler;
    this.#leases = new Leases(queue, this.#report);
    this.#needsIndexes = start !== undefined;
    queue.target.databaseRef.connection.workers.add(this.stop);
    this.#finished = this.#run(start);
  }

  readonly stop = async (): Promise<void> => {
    this.#isStopping = true;
    this.#claimAlarm.ring();
    this.#sweepAlarm.ring();
    // A handler that stops its own worker must not wait for itself.
    const handling = context.current.handling as StoredMessage | undefined;
    if (handling === undefined || !this.#running.has(handling)) await this.#finished;
  };

  [Symbol.asyncDispose](): Promise<void> {
    return this.stop();
  }

  /** What fails because the connection was closed under it is no news. */
  readonly #report = (error: unknown): void => {
    const { connection } = this.#queue.target.databaseRef;
    if (connection.status !== 'closed') connection.report(error);
  };

  readonly #announce = (id: string): void => {
    if (this.#from === undefined || id < this.#from) this.#from = id;
    this.#claimAlarm.ring();
  };

  async #run(start: Promise<void> | undefined): Promise<void> {
    void start?.then(() => this.#sweepAlarm.ring());
    if (start !== undefined) await this.#sweepAlarm.wait();
    if (!this.#isStopping) {
      const announcements = new Announcements(this.#queue, this.#announce, this.#report);
      await Promise.all([this.#sweepLoop(), this.#claimLoop().then(() => announcements.end())]);
    }
    while (this.#leases.held.size > 0) await this.#claimAlarm.wait();
    await this.#leases.end();
    this.#queue.target.databaseRef.connection.workers.delete(this.stop);
  }

  async #sweepLoop(): Promise<void> {
    const { pollIntervalMS } = this.#queue.settings;
    let pollAt = 0;
    while (!this.#isStopping) {
      let waitMS = PAUSE_AFTER_ERROR_MS;
      try {
        if (this.#needsIndexes) await prepare(this.#queue.target);
        this.#needsIndexes = false;
        this.#claimAlarm.ring();
        const swept = await sweep(this.#queue);
        this.#hasSuspects ||= swept.hasSuspects;
        const isPoll = now() >= pollAt;
        if (isPoll) pollAt = now() + pollIntervalMS;
        if (isPoll || swept.hasMoved || swept.hasSuspects) this.#announce(HEAD);
        waitMS = Math.min(swept.waitMS, pollAt - now());
      } catch (error) {
        this.#needsIndexes = true;
        this.#report(error);
      }
      await this.#sweepAlarm.wait(Math.max(waitMS, SHORTEST_SWEEP_GAP_MS));
    }
  }

  async #claimLoop(): Promise<void> {
    const { concurrency } = this.#queue.settings;
    const { held } = this.#leases;
    while (!this.#isStopping) {
      // Acknowledgements overlap the next claim, but may not pile up.
      const room = Math.min(concurrency - this.#running.size, 2 * concurrency - held.size);
      try {
        if (this.#needsIndexes) await this.#claimAlarm.wait();
        else if (this.#hasSuspects && held.size === 0) await this.#trySuspect();
        else if (!this.#hasSuspects && room > 0 && this.#from !== undefined) await this.#claim(this.#from, room);
        else await this.#claimAlarm.wait();
      } catch (error) {
        this.#report(error);
        this.#needsIndexes = true;
        this.#sweepAlarm.ring();
        this.#from = HEAD;
        await this.#pause();
      }
      // Handlers that end together free their places together.
      if (held.size > 0) await nextTurn();
    }
  }

  async #pause(): Promise<void> {
    const until = now() + Math.min(this.#queue.settings.pollIntervalMS, PAUSE_AFTER_ERROR_MS);
    while (!this.#isStopping && now() < until) await this.#claimAlarm.wait(until - now());
  }

  async #claim(from: string, room: number): Promise<void> {
    this.#from = undefined;
    // One message takes one round trip and several take three, so the first after a lull goes by itself.
    const { messages, last, mayHaveMore } = await this.#queue.claim('ready', from, this.#wasIdle ? 1 : room);
    this.#wasIdle = !mayHaveMore;
    if (mayHaveMore && last !== undefined) this.#announce(last);
    const [first] = messages;
    if (this.#isStopping && first !== undefined) return await this.#queue.release(first.lease, 'ready');
    for (const message of messages) void this.#process(message);
  }

  async #trySuspect(): Promise<void> {
    const [message] = (await this.#queue.claim('suspect', HEAD, 1)).messages;
    if (message === undefined) this.#hasSuspects = false;
    else if (this.#isStopping) await this.#queue.release(message.lease, 'suspect');
    else void this.#process(message);
  }

  async #process(message: StoredMessage): Promise<void> {
    this.#leases.held.add(message);
    this.#running.add(message);
    const scope = { ...context.current, handling: message };
    const failure = await context
      .run(scope, () => deliver(this.#queue, message, this.#handler))
      .then(
        () => undefined,
        (error: unknown) => ({ error }),
      );
    this.#running.delete(message);
    this.#claimAlarm.ring();
    if (failure !== undefined) await this.#fail(message, failure.error);
    else if (!this.#queue.settings.transactional) await this.#leases.acknowledge(message);
    this.#leases.held.delete(message);
    this.#claimAlarm.ring();
  }

  /** After a commit with an unknown result too: if that did commit, the lease is gone and this changes nothing. */
  async #fail(message: StoredMessage, error: unknown): Promise<void> {
    const { maxAttempts, backoffMS } = this.#queue.settings;
    const isLast = message.attempts >= maxAttempts;
    const pause = isLast ? undefined : pauseAfter(backoffMS, message.attempts, error, this.#report);
    let reported = error;
    await this.#leases.persist(async () => {
      if ((await this.#queue.fail(message, error, pause)) && isLast) reported = parkedError(message, error);
    });
    this.#report(reported);
    if (pause !== undefined) this.#sweepAlarm.ring(pause);
  }
}
