import type { ClusterTime, ServerSessionId, Timestamp } from 'mongodb';
import { checkFunction, checkOptionNames, TacitError } from '../../errors/index.js';
import type { Transaction } from '../transaction.js';
import type { TransactionConnection } from '../connection.js';
import { checkDefaults, type TransactionDefaults } from '../options.js';
import { beginCall, context } from '../entry/ambient-context.js';
import { advance, AmbientSession } from './ambient-session.js';
import { makeToken, readToken, type Times, verifyTimes } from './token.js';

/**
 * The options of `startSession` and `withSession`. `snapshot` together with `causalConsistency` or `after` is
 * `INVALID_ARGUMENT`, and a transaction in a snapshot session is `SNAPSHOT_SESSION`.
 *
 * @example
 * ```ts
 * const [accounts, orders] = await DB.withSession(
 *   async () => [await Account.count(), await Order.count()],
 *   { snapshot: true },
 * );
 * ```
 */
export interface SessionOptions {
  /** Whether each read sees what the session has already read or written, also on a secondary. Default: true. */
  causalConsistency?: boolean;
  /** Whether all reads see the data as it was at the first. */
  snapshot?: boolean;
  /** Defaults for the session's transactions, which take precedence over the connection's. */
  defaultTransactionOptions?: TransactionDefaults;
  /** A `token()` of another session, from any process. The new session then sees what the other had seen. */
  after?: string;
}

/**
 * A MongoDB session that the calls inside `run` use without being told.
 *
 * @example
 * ```ts
 * const token = await DB.withSession(async (session) => {
 *   await Account.create({ number: 1 });
 *   return session.token();
 * });
 * await DB.withSession(() => Account.count(), { after: token });
 * ```
 */
export interface Session extends AsyncDisposable {
  readonly id: ServerSessionId | undefined;
  readonly hasEnded: boolean;
  /** The oldest transaction that is open on this session. */
  readonly transaction: Transaction | undefined;
  readonly clusterTime: ClusterTime | undefined;
  readonly operationTime: Timestamp | undefined;
  advanceClusterTime(clusterTime: ClusterTime): void;
  advanceOperationTime(operationTime: Timestamp): void;
  /** A URL-safe string for another session's `after`. */
  token(): string;
  /** Runs `fn` with this session ambient. */
  run<Result>(fn: () => Result | Promise<Result>): Promise<Result>;
  /** Ends the session, and rolls back what is open on it. */
  end(): Promise<void>;
}

const OPTION_NAMES = new Set(['causalConsistency', 'snapshot', 'defaultTransactionOptions', 'after']);

class SessionHandle implements Session {
  readonly #state: AmbientSession;
  #unverified: Times | undefined;

  constructor(state: AmbientSession, after: Times | undefined) {
    this.#state = state;
    this.#unverified = after;
  }

  get id(): ServerSessionId | undefined {
    return this.#state.main.id;
  }

  get hasEnded(): boolean {
    return this.#state.hasEnded;
  }

  get transaction(): Transaction | undefined {
    const handles = [...this.#state.transactions.values()];
    return handles.find((handle) => handle?.state === 'starting' || handle?.state === 'in_progress');
  }

  get clusterTime(): ClusterTime | undefined {
    return this.#state.main.clusterTime;
  }

  get operationTime(): Timestamp | undefined {
    return this.#state.main.operationTime;
  }

  advanceClusterTime(clusterTime: ClusterTime): void {
    this.#state.main.advanceClusterTime(clusterTime);
  }

  advanceOperationTime(operationTime: Timestamp): void {
    this.#state.main.advanceOperationTime(operationTime);
  }

  token(): string {
    const { connection, main } = this.#state;
    if (!main.supports.causalConsistency) throw needsCausality('token()');
    return makeToken(connection.deployment, this.#unverified ?? main);
  }

  async run<Result>(fn: () => Result | Promise<Result>): Promise<Result> {
    checkFunction('run', fn);
    const session = this.#state;
    session.assertOpen();
    const ambient = beginCall();
    if (this.#unverified !== undefined) {
      if (ambient.scope !== undefined) {
        throw new TacitError(
          'NOT_ALLOWED_IN_TRANSACTION',
          'A transaction that is already open cannot wait for a session token. Open the session first.',
        );
      }
      advance(session.main, await verifyTimes(session.connection, this.#unverified));
      this.#unverified = undefined;
    }
    return await context.run({ ...ambient, session }, fn);
  }

  end(): Promise<void> {
    return this.#state.end();
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.end();
  }
}

function needsCausality(what: string): TacitError {
  return new TacitError(
    'INVALID_ARGUMENT',
    `${what} needs a causally consistent session. Leave out snapshot: true and causalConsistency: false.`,
  );
}

export function startSession(connection: TransactionConnection, options: SessionOptions): Session {
  checkOptionNames('A session', options, OPTION_NAMES);
  connection.assertAccepting(true);
  const { snapshot = false, causalConsistency = !snapshot, defaultTransactionOptions, after } = options;
  if (snapshot && causalConsistency) {
    throw new TacitError(
      'INVALID_ARGUMENT',
      'Properties "causalConsistency" and "snapshot" are mutually exclusive. Leave one of them out.',
    );
  }
  if (defaultTransactionOptions !== undefined) checkDefaults('defaultTransactionOptions', defaultTransactionOptions);
  if (after !== undefined && !causalConsistency) throw needsCausality('The option after');
  const times = after === undefined ? undefined : readToken(connection.deployment, after);
  const main = connection.client.startSession({ causalConsistency, snapshot });
  return new SessionHandle(new AmbientSession(connection, main, defaultTransactionOptions), times);
}
