import type { ChildProcess } from 'node:child_process';
import { once } from 'node:events';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { hasExited, type Workspace } from '../../src/testing/server/workspace.js';
import { type Entry, JournalReader, OUTCOMES } from './journal.js';
import type { Instruction, Orders } from './orders.js';

const CLIENT = fileURLToPath(new URL('client/main.ts', import.meta.url));

type CrewOrders = Omit<Orders, 'journal' | 'first' | 'stride'>;

/** One client process, and its successors after each kill. */
class Seat {
  readonly entries: Entry[] = [];
  /** The jobs that the living process has begun and not ended. */
  readonly running = new Set<number>();
  /** The first job that has not been begun. */
  next: number;
  isReady = false;
  readonly #workspace: Workspace;
  readonly #orders: Orders;
  readonly #journal: JournalReader;
  #child: ChildProcess | undefined;
  #limit = 0;
  readonly #repeats: number[] = [];

  constructor(workspace: Workspace, orders: Orders) {
    this.#workspace = workspace;
    this.#orders = orders;
    this.#journal = new JournalReader(orders.journal);
    this.next = orders.first;
  }

  start(): void {
    const args = [...process.execArgv, '--no-warnings', CLIENT, JSON.stringify({ ...this.#orders, first: this.next })];
    const stdio = ['ignore', 'inherit', 'inherit', 'ipc'] as const;
    this.#child = this.#workspace.spawn(process.execPath, args, { stdio: [...stdio] });
    this.#child.on('message', (message) => {
      if (message !== 'ready') return;
      this.isReady = true;
      this.allow(this.#limit);
      this.repeat([]);
    });
  }

  allow(limit: number): void {
    this.#limit = limit;
    this.#instruct(limit);
  }

  /** Has the process run jobs whose own client was killed. */
  repeat(jobs: readonly number[]): void {
    for (const job of jobs) this.running.add(job);
    this.#repeats.push(...jobs);
    if (this.isReady) this.#instruct(this.#repeats.splice(0));
  }

  follow(): void {
    if (this.#child && hasExited(this.#child)) throw new Error(`A ${this.#orders.role} ended by itself.`);
    for (const entry of this.#journal.read()) {
      this.entries.push(entry);
      const { event, job } = entry;
      if (job === undefined) continue;
      if (OUTCOMES.some((outcome) => outcome === event)) this.running.delete(job);
      if (event !== 'begun') continue;
      this.running.add(job);
      if (entry.detail === undefined) this.next = Math.max(this.next, job + this.#orders.stride);
    }
  }

  /** Gives the jobs that died with the process. */
  async kill(): Promise<number[]> {
    const child = this.#child;
    this.#child = undefined;
    this.isReady = false;
    if (child?.kill('SIGKILL')) await once(child, 'exit');
    this.follow();
    const orphans = [...this.running];
    this.running.clear();
    return orphans;
  }

  async dismiss(): Promise<void> {
    await this.kill();
    this.#journal.close();
  }

  #instruct(instruction: Instruction): void {
    // A process that has died is reported by `follow`.
    if (this.isReady) this.#child?.send(instruction, () => {});
  }
}

/** Client processes of one role, which share the jobs, and what they have reported. */
export class Crew {
  readonly role: Orders['role'];
  readonly #seats: readonly Seat[];
  readonly #hasKeys: boolean;

  constructor(workspace: Workspace, size: number, orders: CrewOrders) {
    this.role = orders.role;
    this.#hasKeys = orders.hasKeys;
    this.#seats = Array.from({ length: size }, (_, first) => {
      const journal = join(workspace.folder, `${orders.database}-${orders.role}-${first}.jsonl`);
      return new Seat(workspace, { ...orders, journal, first, stride: size });
    });
    for (const seat of this.#seats) seat.start();
  }

  /** Reads the journals, and throws if a client has crashed. */
  progress(): { isReady: boolean; next: number; furthest: number; running: number } {
    for (const seat of this.#seats) seat.follow();
    const nexts = this.#seats.map((seat) => seat.next);
    return {
      isReady: this.#seats.every((seat) => seat.isReady),
      next: Math.min(...nexts),
      furthest: Math.max(...nexts),
      running: this.#seats.reduce((sum, seat) => sum + seat.running.size, 0),
    };
  }

  /** Lets the clients begin the jobs below `limit`. */
  allow(limit: number): void {
    for (const seat of this.#seats) seat.allow(limit);
  }

  /** Sends SIGKILL to a busy client, or else to the one that `roll` picks, and starts another in its place. */
  async killOne(roll: number): Promise<void> {
    const busy = this.#seats.filter((seat) => seat.running.size > 0);
    const seats = busy.length > 0 ? busy : this.#seats;
    const seat = seats[roll % seats.length] as Seat;
    const orphans = await seat.kill();
    seat.start();
    if (!this.#hasKeys) return;
    // All the others repeat them at once, so that calls with one key also meet each other.
    const others = this.#seats.filter((each) => each !== seat);
    for (const other of others.length > 0 ? others : [seat]) other.repeat(orphans);
  }

  /** Ends the processes, and gives all that they reported. */
  async dismiss(): Promise<Entry[]> {
    await Promise.all(this.#seats.map((seat) => seat.dismiss()));
    return this.#seats.flatMap((seat) => seat.entries);
  }
}
