import { closedConnection, type Connection } from '../gateway/index.js';
import { nextTurn, now } from '../runtime/index.js';
import { context } from '../transaction/index.js';
import { Alarm } from './alarm.js';
import { listen } from './announcements.js';
import { deliver, type Handler, parkedError } from './delivery.js';
import { Handling } from './handling.js';
import { type Assignment, Lane } from './lane.js';
import { pauseAfter, type Settings } from './options.js';
import type { StoredMessage } from './storage.js';
import type { OutboxWorker } from './types.js';

/** A handler that has run for this long is taken not to be one that ends its process, and is not waited for. */
const QUARANTINE_MS = 1_000;

/** Delivers one topic's messages, from one database or several. Its places are shared, and the databases take turns. */
export class Worker implements OutboxWorker {
  readonly #connection: Connection;
  readonly #settings: Settings;
  readonly #handler: Handler;
  readonly #lanes: readonly Lane[];
  readonly #running = new Set<Handling>();
  /** Those running, and those whose outcome is being stored, the oldest first. */
  readonly #held = new Set<Handling>();
  readonly #claims = new Alarm();
  readonly #sweeps = new Alarm();
  readonly #finished: Promise<void>;
  /** The latest message whose last attempt follows a crash, while it is held. */
  #suspect: Handling | undefined;
  #turn = 0;
  #isStopping = false;

  /** It claims nothing before `start` resolves. */
  constructor(assignments: readonly Assignment[], handler: Handler, start: Promise<void> | undefined) {
    const { target, settings } = (assignments[0] as Assignment).queue;
    this.#connection = target.databaseRef.connection;
    this.#settings = settings;
    this.#handler = handler;
    const loops = { claims: this.#claims, sweeps: this.#sweeps, report: this.#report };
    this.#lanes = assignments.map((assignment) => new Lane(assignment, loops));
    this.#connection.workers.add(this.stop);
    this.#connection.resources.add(this.#cutOff);
    this.#finished = this.#run(start);
  }

  readonly stop = async (): Promise<void> => {
    this.#isStopping = true;
    this.#claims.ring();
    this.#sweeps.ring();
    // A handler that stops its own worker must not wait for itself.
    if (!this.#running.has(context.current.handling as Handling)) await this.#finished;
  };

  [Symbol.asyncDispose](): Promise<void> {
    return this.stop();
  }

  /** What fails because the connection was closed under it is no news. */
  readonly #report = (error: unknown): void => {
    if (this.#connection.status !== 'closed') this.#connection.report(error);
  };

  /** For the end of `close()`, when its grace period is over. */
  readonly #cutOff = (): Promise<void> => {
    for (const handling of this.#running) handling.abort(closedConnection());
    return Promise.resolve();
  };

  async #run(start: Promise<void> | undefined): Promise<void> {
    void start?.then(() => this.#sweeps.ring());
    if (start !== undefined) await this.#sweeps.wait();
    if (!this.#isStopping) {
      const ends = this.#lanes.map((lane) => listen(lane));
      await Promise.all([this.#sweepLoop(), this.#claimLoop().then(() => Promise.all(ends.map((end) => end())))]);
    }
    while (this.#held.size > 0) await this.#claims.wait();
    await Promise.all(this.#lanes.map(({ leases }) => leases.end()));
    this.#connection.workers.delete(this.stop);
    this.#connection.resources.delete(this.#cutOff);
  }

  /** One sweep at a time, so that the polls of many databases use one socket. */
  async #sweepLoop(): Promise<void> {
    while (!this.#isStopping) {
      const first = this.#lanes.reduce((soonest, lane) => (lane.sweepAt < soonest.sweepAt ? lane : soonest));
      const waitMS = first.sweepAt - now();
      await (waitMS > 0 ? this.#sweeps.wait(waitMS) : first.sweep());
    }
  }

  async #claimLoop(): Promise<void> {
    const { concurrency } = this.#settings;
    while (!this.#isStopping) {
      // Acknowledgements overlap the next claim, but may not pile up.
      const room = Math.min(concurrency - this.#running.size, 2 * concurrency - this.#held.size);
      await (room > 0 ? this.#claimOrWait(room) : this.#claims.wait());
      // Handlers that end together free their places together.
      if (this.#held.size > 0) await nextTurn();
    }
  }

  /**
   * A crash takes every running handler with it. So that only the culprit is parked, a suspect starts alone and does
   * not share the worker with another suspect. Each of these waits has a limit, so that no handler stalls the rest.
   */
  #claimOrWait(room: number): Promise<void> {
    const suspectAge = now() - (this.#suspect?.startedAt ?? -Infinity);
    if (suspectAge < QUARANTINE_MS) return this.#claims.wait(QUARANTINE_MS - suspectAge);
    const suspected =
      suspectAge < this.#settings.leaseMS ? undefined : this.#lanes.find((lane) => lane.mayHaveSuspects);
    if (suspected !== undefined) {
      const leastAge = now() - ([...this.#held].at(-1)?.startedAt ?? -Infinity);
      return leastAge < QUARANTINE_MS
        ? this.#claims.wait(QUARANTINE_MS - leastAge)
        : this.#claim(suspected, 'suspect', 1);
    }
    const lane = this.#nextInTurn();
    return lane === undefined ? this.#claims.wait() : this.#claim(lane, 'ready', room);
  }

  #nextInTurn(): Lane | undefined {
    for (let left = this.#lanes.length; left > 0; left--) {
      const lane = this.#lanes[this.#turn] as Lane;
      this.#turn = (this.#turn + 1) % this.#lanes.length;
      if (lane.mayHaveReady) return lane;
    }
    return undefined;
  }

  async #claim(lane: Lane, state: 'ready' | 'suspect', room: number): Promise<void> {
    const messages = await lane.claim(state, room);
    const [first] = messages;
    if (this.#isStopping && first !== undefined)
      return await lane.queue.release(first.lease, state).catch(this.#report);
    for (const message of messages) {
      const handling = new Handling(message);
      if (state === 'suspect') this.#suspect = handling;
      void this.#process(lane, handling);
    }
  }

  async #process(lane: Lane, handling: Handling): Promise<void> {
    const { queue, ambient, leases } = lane;
    for (const set of [this.#held, this.#running, leases.held]) set.add(handling);
    const failure = await deliver(queue, ambient, handling, this.#handler).then(
      () => undefined,
      (error: unknown) => ({ error }),
    );
    this.#running.delete(handling);
    this.#claims.ring();
    if (failure !== undefined) await this.#fail(lane, handling.message, failure.error);
    else if (!this.#settings.transactional) await leases.acknowledge(handling.message);
    leases.held.delete(handling);
    this.#held.delete(handling);
    if (this.#suspect === handling) this.#suspect = undefined;
    this.#claims.ring();
  }

  /** After a commit with an unknown result too: if that did commit, the lease is gone and this changes nothing. */
  async #fail(lane: Lane, message: StoredMessage, error: unknown): Promise<void> {
    const { maxAttempts, backoffMS } = this.#settings;
    const isLast = message.attempts >= maxAttempts;
    const pause = isLast ? undefined : pauseAfter(backoffMS, message.attempts, error, this.#report);
    let reported = error;
    await lane.leases.persist(async () => {
      if ((await lane.queue.fail(message, error, pause)) && isLast) reported = parkedError(message, error);
    });
    this.#report(reported);
    if (pause !== undefined) lane.sweepIn(pause);
  }
}
