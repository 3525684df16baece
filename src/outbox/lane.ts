import { now } from '../runtime/index.js';
import type { AmbientContext } from '../transaction/index.js';
import type { Alarm } from './alarm.js';
import type { Listener } from './announcements.js';
import { Leases } from './leases.js';
import { HEAD, type Queue } from './queue.js';
import { prepare, type StoredMessage } from './storage.js';
import { sweep } from './sweep.js';

const SHORTEST_SWEEP_GAP_MS = 10;
const PAUSE_AFTER_ERROR_MS = 1_000;

/** One database that a worker is to serve. */
export interface Assignment {
  readonly queue: Queue;
  /** What its handlers run in. */
  readonly ambient: AmbientContext;
  readonly isPrepared: boolean;
}

/** What the lanes of one worker share. */
export interface Loops {
  readonly claims: Alarm;
  readonly sweeps: Alarm;
  readonly report: (error: unknown) => void;
}

/** What a worker knows of its topic in one database. A lane that fails pauses, and the worker's other lanes go on. */
export class Lane implements Listener {
  readonly queue: Queue;
  readonly ambient: AmbientContext;
  readonly leases: Leases;
  /** When the next sweep is due. */
  sweepAt = 0;
  readonly #loops: Loops;
  /**
   * Where the next claim starts; undefined if nothing is known to be ready. A scan from the head would step over the
   * index entries of all the messages just delivered, which the storage engine keeps for minutes.
   */
  #from: string | undefined;
  #wasIdle = false;
  #hasSuspects = false;
  #indexes: 'present' | 'doubtful' | 'being built';
  #pollAt = 0;
  #restUntil = 0;

  constructor({ queue, ambient, isPrepared }: Assignment, loops: Loops) {
    this.queue = queue;
    this.ambient = ambient;
    this.leases = new Leases(queue, loops.report);
    this.#loops = loops;
    this.#indexes = isPrepared ? 'present' : 'doubtful';
  }

  get mayHaveReady(): boolean {
    return this.#indexes === 'present' && this.#from !== undefined;
  }

  get mayHaveSuspects(): boolean {
    return this.#indexes === 'present' && this.#hasSuspects;
  }

  announce(id: string): void {
    if (this.#from === undefined || id < this.#from) this.#from = id;
    this.#loops.claims.ring();
  }

  sweepIn(milliseconds: number): void {
    this.sweepAt = Math.max(Math.min(this.sweepAt, now() + milliseconds), this.#restUntil);
    this.#loops.sweeps.ring(this.sweepAt - now());
  }

  async sweep(): Promise<void> {
    this.sweepAt = Infinity;
    // Not awaited, since a build may take long.
    if (this.#indexes === 'doubtful') void this.#prepare();
    if (this.#indexes !== 'present') return;
    try {
      const swept = await sweep(this.queue);
      this.#hasSuspects ||= swept.hasSuspects;
      const isPoll = now() >= this.#pollAt;
      if (isPoll) this.#pollAt = now() + this.queue.settings.pollIntervalMS;
      if (isPoll || swept.hasMoved || swept.hasSuspects) this.announce(HEAD);
      this.#restUntil = now() + SHORTEST_SWEEP_GAP_MS;
      this.sweepIn(Math.min(swept.waitMS, this.#pollAt - now()));
    } catch (error) {
      this.#recover(error, PAUSE_AFTER_ERROR_MS);
    }
  }

  /** Leases up to `room` messages. It never rejects. */
  async claim(state: 'ready' | 'suspect', room: number): Promise<readonly StoredMessage[]> {
    try {
      return await (state === 'ready' ? this.#claimReady(room) : this.#claimSuspect());
    } catch (error) {
      this.#from = HEAD;
      this.#recover(error, Math.min(this.queue.settings.pollIntervalMS, PAUSE_AFTER_ERROR_MS));
      return [];
    }
  }

  async #claimReady(room: number): Promise<readonly StoredMessage[]> {
    const from = this.#from ?? HEAD;
    this.#from = undefined;
    // One message takes one round trip and several take three, so the first after a lull goes by itself.
    const { messages, last, mayHaveMore } = await this.queue.claim('ready', from, this.#wasIdle ? 1 : room);
    this.#wasIdle = !mayHaveMore;
    if (mayHaveMore && last !== undefined) this.announce(last);
    return messages;
  }

  async #claimSuspect(): Promise<readonly StoredMessage[]> {
    const { messages } = await this.queue.claim('suspect', HEAD, 1);
    if (messages.length === 0) this.#hasSuspects = false;
    return messages;
  }

  async #prepare(): Promise<void> {
    this.#indexes = 'being built';
    try {
      await prepare(this.queue.target);
      this.#indexes = 'present';
      this.#loops.claims.ring();
      this.sweepIn(0);
    } catch (error) {
      this.#indexes = 'doubtful';
      this.#recover(error, PAUSE_AFTER_ERROR_MS);
    }
  }

  /** The cause may be a dropped collection, whose indexes the commands name. */
  #recover(error: unknown, pauseMS: number): void {
    this.#loops.report(error);
    if (this.#indexes === 'present') this.#indexes = 'doubtful';
    this.#restUntil = now() + pauseMS;
    this.sweepIn(0);
  }
}
