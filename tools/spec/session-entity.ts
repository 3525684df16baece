import type { ClientSession } from 'mongodb';
import type { Database, Session, SessionOptions, Transaction, TransactionOptions } from 'tacit-odm';
import { Strand } from './strand.js';

/** A session of a test file: a Tacit session, and the function in which its operations run. */
export class SessionEntity {
  readonly kind = 'session';
  readonly db: Database;
  readonly #session: Session;
  readonly #driverSession: ClientSession;
  #strand: Strand;
  #latest: Transaction | undefined;
  #hasFailedCommit = false;

  private constructor(db: Database, session: Session, driverSession: ClientSession) {
    this.db = db;
    this.#session = session;
    this.#driverSession = driverSession;
    this.#strand = new Strand();
  }

  static start(db: Database, options: SessionOptions): Promise<SessionEntity> {
    const session = db.startSession(options);
    return session.run(async () => new SessionEntity(db, session, await db.native((own) => own)));
  }

  get lsid(): unknown {
    return this.#session.id;
  }

  get isDirty(): boolean {
    return this.#driverSession.serverSession.isDirty;
  }

  /** The format keeps the state of an ended transaction until the session's next operation. */
  get state(): string {
    return (this.#session.transaction ?? this.#latest)?.state ?? 'none';
  }

  async run<Result>(work: () => Result): Promise<Awaited<Result>> {
    // A driver moves on from a failed commit by itself. Tacit asks for the rollback that a catch block would make.
    if (this.#hasFailedCommit) await this.rollback();
    if (this.#session.transaction === undefined) this.#latest = undefined;
    return await this.#strand.run(work);
  }

  /** The files repeat a commit themselves, and count the commands. */
  async begin(options: TransactionOptions): Promise<void> {
    this.#latest = await this.run(() => this.db.beginTransaction({ ...options, commitRetries: 0 }));
  }

  async commit(): Promise<void> {
    try {
      await this.#strand.run(() => this.db.commit());
    } finally {
      this.#hasFailedCommit = await this.#strand.run(() => this.db.currentTransaction !== undefined);
    }
  }

  async rollback(): Promise<void> {
    this.#hasFailedCommit = false;
    await this.#strand.run(() => this.db.rollback());
  }

  /** While `callback` runs, the session's operations run inside the transaction's own function. */
  async transaction(callback: () => Promise<void>, options: TransactionOptions): Promise<void> {
    const outer = this.#strand;
    const attempt = async (transaction: Transaction | undefined): Promise<void> => {
      this.#strand = new Strand();
      this.#latest = transaction;
      try {
        await callback();
      } finally {
        this.#strand = outer;
        this.#hasFailedCommit = false;
      }
    };
    await this.run(() => this.db.transaction(attempt, options));
  }

  end(): Promise<void> {
    return this.#session.end();
  }
}
