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
  readonly cursors = new Set<() => Promise<void>>();
  /** The open transactions, oldest first, each with its latest handle. */
  readonly transactions = new Map<TransactionRunner, Transaction | undefined>();
  readonly #main: ClientSession;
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
    for (const close of this.cursors) await close();
    this.releaseLingering();
    if (this.#borrowers === 0) await endQuietly(this.#main, this.client);
  };

  /** It lingers until the session's next command, or its end. */
  protected override expireLingering(): void {
    if (this.#hasEnded) this.releaseLingering();
  }

  protected override lend(): SessionLease {
    this.assertOpen();
    const main = this.#main;
    if (this.#borrowers === 0 || main.snapshotEnabled) {
      this.#borrowers++;
      return new SessionLease(main, () =>
        --this.#borrowers === 0 && this.#hasEnded ? endQuietly(main, this.client) : undefined,
      );
    }
    const spare = this.client.startSession({ causalConsistency: main.supports.causalConsistency });
    advance(spare, main);
    this.#spares.add(spare);
    return new SessionLease(spare, () => {
      this.#spares.delete(spare);
      advance(main, spare);
      return endQuietly(spare, this.client);
    });
  }
}
