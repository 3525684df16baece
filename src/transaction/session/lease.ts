import type { ClientSession, MongoClient } from 'mongodb';
import { setTimeout } from '../../runtime/index.js';

/** The sole use of a driver session. */
export class SessionLease {
  readonly session: ClientSession;
  #giveBack: ((isReusable: boolean) => void) | undefined;

  constructor(session: ClientSession, giveBack: (isReusable: boolean) => void) {
    this.session = session;
    this.#giveBack = giveBack;
  }

  /** A session that may still be in a transaction is never lent again: its next command would join the transaction. */
  release(hasEndedOnServer = true): void {
    const giveBack = this.#giveBack;
    this.#giveBack = undefined;
    giveBack?.(hasEndedOnServer && !this.session.inTransaction());
  }
}

/** Never rejects. The driver's pool drops a server session that is marked as dirty. */
export function endQuietly(session: ClientSession, isReusable = true): Promise<void> {
  if (!isReusable) session.serverSession.isDirty = true;
  return session.endSession().catch(() => undefined);
}

/** A repeated commit that comes later than this is not sent. It succeeds all the same, as the first did. */
const LINGER_MS = 50;

/** Lends driver sessions. This base class makes a new session for each lease. */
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
    return new SessionLease(session, (isReusable) => void endQuietly(session, isReusable));
  }
}
