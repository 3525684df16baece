import type { ClientSession, MongoClient } from 'mongodb';

/** The sole use of a driver session. */
export class SessionLease {
  readonly session: ClientSession;
  #giveBack: (() => Promise<void> | undefined) | undefined;

  constructor(session: ClientSession, giveBack: () => Promise<void> | undefined) {
    this.session = session;
    this.#giveBack = giveBack;
  }

  /** Resolves when the session has been cleaned up, where that takes a command. */
  released: Promise<void> | undefined;

  release(): void {
    const giveBack = this.#giveBack;
    this.#giveBack = undefined;
    this.released ??= giveBack?.();
  }
}

const abandoned = new WeakSet<ClientSession>();

/** Notes that the server may still have a transaction open on `session`, which the driver can no longer abort. */
export function markAbandoned(session: ClientSession): void {
  abandoned.add(session);
}

/** Never rejects: whatever cannot be ended now, the server ends by itself in a minute. */
export async function endQuietly(session: ClientSession, client: MongoClient): Promise<void> {
  // It must be done before the session goes back to the pool, where another transaction may take it.
  if (abandoned.has(session))
    await client
      .db('admin')
      .command({ killSessions: [session.id] })
      .catch(() => undefined);
  await session.endSession().catch(() => undefined);
}

/** A repeated commit that comes later than this is not sent. It succeeds all the same, as the first did. */
const LINGER_MS = 50;

/** Lends driver sessions. This one makes a new session for each lease. */
export class SessionSource {
  readonly client: MongoClient;
  #lingering: SessionLease | undefined;
  #timer: NodeJS.Timeout | undefined;

  constructor(client: MongoClient) {
    this.client = client;
  }

  lease(): SessionLease {
    this.releaseLingering();
    return this.lend();
  }

  /** Keeps a committed transaction's session until the next command, since a repeated commit is sent on it. */
  linger(lease: SessionLease): void {
    this.releaseLingering();
    this.#lingering = lease;
    this.expireLingering();
  }

  /** Nothing else would end the session if no command followed. */
  protected expireLingering(): void {
    this.#timer = this.#timer?.refresh() ?? setTimeout(() => this.releaseLingering(), LINGER_MS).unref();
  }

  /** Takes a lingering lease back; false if it is gone. */
  reclaim(lease: SessionLease): boolean {
    if (this.#lingering !== lease) return false;
    this.#lingering = undefined;
    return true;
  }

  releaseLingering(): void {
    const lease = this.#lingering;
    this.#lingering = undefined;
    lease?.release();
  }

  protected lend(): SessionLease {
    const session = this.client.startSession();
    return new SessionLease(session, () => endQuietly(session, this.client));
  }
}
