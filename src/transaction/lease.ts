import type { ClientSession, MongoClient } from 'mongodb';

/** The sole use of a driver session. */
export class Lease {
  readonly session: ClientSession;
  #giveBack: (() => void) | undefined;

  constructor(session: ClientSession, giveBack: () => void) {
    this.session = session;
    this.#giveBack = giveBack;
  }

  get held(): boolean {
    return this.#giveBack !== undefined;
  }

  release(): void {
    const giveBack = this.#giveBack;
    this.#giveBack = undefined;
    giveBack?.();
  }
}

export function endQuietly(session: ClientSession): void {
  // All that can fail is an abort, and the server ends an abandoned transaction by itself.
  session.endSession().catch(() => undefined);
}

const LINGER_MS = 1_000;

/** Lends driver sessions. This one makes a new session for each lease. */
export class Lender {
  readonly client: MongoClient;
  #lingering: Lease | undefined;
  #timer: NodeJS.Timeout | undefined;

  constructor(client: MongoClient) {
    this.client = client;
  }

  lease(): Lease {
    this.releaseLingering();
    return this.lend();
  }

  /** Keeps a committed transaction's session until the next command, since a repeated commit is sent on it. */
  linger(lease: Lease): void {
    this.releaseLingering();
    this.#lingering = lease;
    this.#timer = this.#timer?.refresh() ?? setTimeout(() => this.releaseLingering(), LINGER_MS).unref();
  }

  /** Takes a lingering lease back; false if it is gone. */
  reclaim(lease: Lease): boolean {
    if (this.#lingering !== lease) return false;
    this.#lingering = undefined;
    return true;
  }

  releaseLingering(): void {
    const lease = this.#lingering;
    this.#lingering = undefined;
    lease?.release();
  }

  protected lend(): Lease {
    const session = this.client.startSession();
    return new Lease(session, () => endQuietly(session));
  }
}
