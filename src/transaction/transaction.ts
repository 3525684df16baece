export type TransactionState = 'starting' | 'in_progress' | 'committed' | 'aborted';

/**
 * One attempt of a transaction. Model calls never need it: it serves to end the transaction, or to enter it from code
 * that it does not reach by itself.
 *
 * @example
 * ```ts
 * await using tx = await DB.beginTransaction();
 * await Account.create({ number: 1 });
 * await tx.commit(); // without this line, leaving the block rolls back
 * ```
 */
export interface Transaction extends AsyncDisposable {
  /** `starting` until a command has reached the server. It stays `in_progress` while a commit's result is unknown. */
  readonly state: TransactionState;
  /** Which run of the callback this is, from 1. */
  readonly attempt: number;
  /** Waits for the calls already made, then commits. Awaiting it takes the caller out of the transaction. */
  commit(): Promise<void>;
  /** Discards the transaction's writes. Awaiting it takes the caller out of the transaction. */
  rollback(): Promise<void>;
  /** Runs `fn` inside this transaction, wherever it is called from. */
  run<Result>(fn: () => Result | Promise<Result>): Promise<Result>;
}
