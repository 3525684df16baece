import type { ClientSession } from 'mongodb';
import { sessionEnded } from '../errors.js';
import type { Transaction } from '../transaction.js';
import type { TransactionConnection } from '../connection.js';
import { endQuietly, SessionLease, SessionSource } from './lease.js';
import type { TransactionDefaults } from '../options.js';
import { CommandQueue } from '../attempt/command-queue.js';
import type { TransactionRunner } from '../retry/runner.js';
import type { Times } from './token.js';

export function advance(session: ClientSession, { clusterTime, operationTime }: Times): void {
  if (clusterTime?.signature !== undefined) session.advanceClusterTime(clusterTime);
  if (operationTime !== undefined) session.advanceOperationTime(operationTime);
}

/**
 * An ambient session. It lends its driver session to one user at a time, and a spare one, advanced to the same times,
 * to any other: a command on a session that is in a transaction would become part of it.
 */
export class AmbientSession extends SessionSource {
  readonly connection: TransactionConnection;
  readonly defaults: TransactionDefaults | undefined;
  /** A spare could not share a snapshot's time, so a snapshot session's commands take turns on the one. */
  readonly snapshotQueue: CommandQueue | undefined;
  readonly closers = new Set<() => Promise<void>>();
  /** The open transactions, oldest first, each with its latest handle. */
  readonly transactions = new Map<TransactionRunner, Transaction | undefined>();
  #main: ClientSession;
  readonly #spares = new Set<ClientSession>();
  #borrowers = 0;
  #hasEnded = false;

  constructor(connection: TransactionConnection, main: ClientSession, defaults: TransactionDefaults | undefined) {
    super(connection.client);
    this.connection = connection;
    this.#main = main;
    this.defaults = defaults;
    if (main.snapshotEnabled)
      this.snapshotQueue = new CommandQueue(() => (this.#hasEnded ? sessionEnded() : undefined));
    connection.resources.add(this.end);
  }

  get hasEnded(): boolean {
    return this.#hasEnded;
  }

  /** The driver session, having seen all that the spares have. */
  get main(): ClientSession {
    for (const spare of this.#spares) advance(this.#main, spare);
    return this.#main;
  }

  assertOpen(): void {
    if (this.#hasEnded) throw sessionEnded();
  }

  note(tx: TransactionRunner, handle: Transaction | undefined): void {
    if (!this.transactions.has(tx)) void tx.finished.then(() => this.transactions.delete(tx));
    this.transactions.set(tx, handle);
  }

  readonly end = async (): Promise<void> => {
    if (this.#hasEnded) return;
    this.#hasEnded = true;
    this.connection.resources.delete(this.end);
    await Promise.all([...this.transactions.keys()].map((tx) => tx.interrupt(sessionEnded())));
    await this.snapshotQueue?.idle;
    for (const close of this.closers) await close();
    this.releaseLingering();
    if (this.#borrowers === 0) await endQuietly(this.#main);
  };

  /** A lease lingers until the session's next command, or the session's end. */
  protected override expireLingering(): void {
    if (this.#hasEnded) this.releaseLingering();
  }

  protected override lend(): SessionLease {
    this.assertOpen();
    const main = this.#main;
    if (this.#borrowers === 0 || main.snapshotEnabled) {
      this.#borrowers++;
      return new SessionLease(main, (isReusable) => this.#takeBack(main, isReusable));
    }
    const spare = this.#copyOf(main);
    this.#spares.add(spare);
    return new SessionLease(spare, (isReusable) => {
      this.#spares.delete(spare);
      advance(this.#main, spare);
      void endQuietly(spare, isReusable);
    });
  }

  #takeBack(main: ClientSession, isReusable: boolean): void {
    if (--this.#borrowers > 0 || (isReusable && !this.#hasEnded)) return;
    if (!this.#hasEnded) this.#main = this.#copyOf(main);
    void endQuietly(main, isReusable);
  }

  /** A new driver session that has seen all that `session` has. */
  #copyOf(session: ClientSession): ClientSession {
    const copy = this.client.startSession({ causalConsistency: session.supports.causalConsistency });
    advance(copy, session);
    return copy;
  }
}
