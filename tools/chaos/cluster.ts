import { once } from 'node:events';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { type Document, MongoClient } from 'mongodb';
import { findBinary } from '../../src/testing/server/binary.js';
import { HOST, type Mongod, startMongod } from '../../src/testing/server/mongod.js';
import { hasExited, type Workspace } from '../../src/testing/server/workspace.js';
import { waitFor } from './wait.js';

/** A primary and two secondaries, or a primary, a secondary and an arbiter. */
export type Topology = 'pss' | 'psa';

const NAME = 'chaos';
const SETTINGS = { heartbeatIntervalMillis: 250, electionTimeoutMillis: 1500, catchUpTimeoutMillis: 1000 };
/** A killed client's transactions keep their locks for this long, in place of the server's 60 s. */
const TRANSACTION_LIFETIME_S = 3;
const UNREPLICATED_MS = 150;
/** How long a frozen primary stays so after its successor is elected. */
const FROZEN_MS = 1_000;
const CLIENT_OPTIONS = { directConnection: true, serverSelectionTimeoutMS: 10_000, socketTimeoutMS: 30_000 };

class Member {
  readonly #workspace: Workspace;
  readonly #dbPath: string;
  #mongod: Mongod | undefined;
  #client: MongoClient | undefined;

  constructor(workspace: Workspace, index: number) {
    this.#workspace = workspace;
    this.#dbPath = join(workspace.folder, `member-${index}`);
  }

  get host(): string {
    return `${HOST}:${this.#mongod?.port}`;
  }

  async start(): Promise<void> {
    const options = { dbPath: this.#dbPath, port: this.#mongod?.port, replicaSet: NAME, cacheSizeGB: 0.25 };
    this.#mongod = await startMongod(this.#workspace, { binary: await findBinary(), ...options });
    this.#client = new MongoClient(`mongodb://${this.host}`, CLIENT_OPTIONS);
    await this.command({ setParameter: 1, transactionLifetimeLimitSeconds: TRANSACTION_LIFETIME_S });
  }

  async kill(): Promise<void> {
    const child = this.#mongod?.process;
    if (child?.kill('SIGKILL')) await once(child, 'exit');
    await this.disconnect();
  }

  signal(signal: 'SIGSTOP' | 'SIGCONT'): void {
    this.#mongod?.process.kill(signal);
  }

  async disconnect(): Promise<void> {
    const client = this.#client;
    this.#client = undefined;
    await client?.close();
  }

  async command(command: Document): Promise<Document> {
    if (this.#client === undefined) throw new Error(`${this.host} is down.`);
    return await this.#client.db('admin').command(command);
  }

  /** Empty while the member does not answer. */
  async hello(): Promise<Document> {
    if (this.#client && this.#mongod && hasExited(this.#mongod.process)) throw new Error(`${this.host} has crashed.`);
    return await this.command({ hello: 1 }).catch(() => ({}));
  }
}

/** A replica set of three on loopback, and the ways to take its primary away. */
export class Cluster {
  readonly #members: readonly [Member, Member, Member];
  readonly #topology: Topology;

  constructor(workspace: Workspace, topology: Topology) {
    this.#members = [new Member(workspace, 0), new Member(workspace, 1), new Member(workspace, 2)];
    this.#topology = topology;
  }

  get uri(): string {
    return `mongodb://${this.#members.map(({ host }) => host).join()}/?replicaSet=${NAME}`;
  }

  async start(): Promise<void> {
    // One after the other, so that none is still starting when a failure closes the workspace.
    for (const member of this.#members) await member.start();
    const arbiter = this.#topology === 'psa' ? 2 : undefined;
    const members = this.#members.map(({ host }, _id) => ({ _id, host, arbiterOnly: _id === arbiter }));
    await this.#members[0].command({ replSetInitiate: { _id: NAME, members, settings: SETTINGS } });
    await this.healthy();
  }

  /** Waits until there is a primary and the others follow, and gives it. */
  healthy(): Promise<Member> {
    return waitFor('all members to be up', async () => {
      const states = await Promise.all(this.#members.map((member) => member.hello()));
      const areUp = states.every((state) => state.isWritablePrimary || state.secondary || state.arbiterOnly);
      const hasOnePrimary = states.filter((state) => state.isWritablePrimary).length === 1;
      return areUp && hasOnePrimary && this.#members[states.findIndex((state) => state.isWritablePrimary)];
    });
  }

  /**
   * Stops replication just before the kill, so that the primary dies with commits that no other member has, and must
   * undo them when it is back. Tells whether another member took over.
   */
  async killPrimary(primary: Member): Promise<boolean> {
    const replicate = (mode: 'alwaysOn' | 'off'): Promise<unknown> =>
      Promise.all(this.#others(primary).map((each) => each.command({ configureFailPoint: 'stopReplProducer', mode })));
    await replicate('alwaysOn');
    await sleep(UNREPLICATED_MS);
    const wasPrimary = (await primary.hello()).isWritablePrimary === true;
    await primary.kill();
    await replicate('off');
    await waitFor('a new primary', () => this.#hasPrimary(this.#others(primary)));
    await primary.start();
    return wasPrimary;
  }

  /**
   * Suspends the primary's process, so that its connections stay open and say nothing. When it wakes, it still takes
   * itself for the primary, and works on the commands that have piled up. Tells whether another member took over.
   */
  async freezePrimary(primary: Member): Promise<boolean> {
    const wasPrimary = (await primary.hello()).isWritablePrimary === true;
    primary.signal('SIGSTOP');
    try {
      await waitFor('a new primary', () => this.#hasPrimary(this.#others(primary)));
      await sleep(FROZEN_MS);
    } finally {
      primary.signal('SIGCONT');
    }
    return wasPrimary;
  }

  /** Tells whether another member took over. */
  async stepDown(primary: Member): Promise<boolean> {
    try {
      await primary.command({ replSetStepDown: 4, secondaryCatchUpPeriodSecs: 2, force: true });
    } catch {
      return false;
    }
    return (await this.healthy()) !== primary;
  }

  async disconnect(): Promise<void> {
    await Promise.all(this.#members.map((member) => member.disconnect()));
  }

  #others(member: Member): Member[] {
    return this.#members.filter((each) => each !== member);
  }

  async #hasPrimary(members: readonly Member[]): Promise<boolean> {
    return (await Promise.all(members.map((member) => member.hello()))).some((state) => state.isWritablePrimary);
  }
}
