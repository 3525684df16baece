import type { ClusterTime, ServerSessionId, Timestamp } from 'mongodb';
import { checkFunction, checkOptionNames, TacitError } from '../../errors/index.js';
import type { Transaction } from '../transaction.js';
import type { Host } from '../connection.js';
import { checkDefaults, type TransactionDefaults } from '../options.js';
import { admit, context } from '../entry/ambient-context.js';
import { advance, SessionState } from './ambient-session.js';
import { makeToken, readToken, type Times, verifyTimes } from './token.js';

export interface SessionOptions {
  /** Whether each read sees what the session has already read or written, also on a secondary. Default: true. */
  causalConsistency?: boolean;
  /** Whether all reads see the data as it was at the first. */
  snapshot?: boolean;
  defaultTransactionOptions?: TransactionDefaults;
  /** A `token()` of another session, in any process. This one then sees what that one had seen. */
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
  readonly #state: SessionState;
  #unverified: Times | undefined;

  constructor(state: SessionState, after: Times | undefined) {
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
    const { host, main } = this.#state;
    if (!main.supports.causalConsistency) throw needsCausality('token()');
    return makeToken(host.deployment, this.#unverified ?? main);
  }

  async run<Result>(fn: () => Result | Promise<Result>): Promise<Result> {
    checkFunction('run', fn);
    const session = this.#state;
    session.assertOpen();
    const scope = admit();
    if (this.#unverified !== undefined) {
      if (scope.frame !== undefined) {
        throw new TacitError(
          'NOT_ALLOWED_IN_TRANSACTION',
          'A transaction that is already open cannot wait for a session token. Open the session first.',
        );
      }
      advance(session.main, await verifyTimes(session.host, this.#unverified));
      this.#unverified = undefined;
    }
    return await context.run({ ...scope, session }, fn);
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

export function startSession(host: Host, options: SessionOptions): Session {
  checkOptionNames('A session', options, OPTION_NAMES);
  host.assertAccepting(true);
  const { snapshot = false, causalConsistency = !snapshot, defaultTransactionOptions, after } = options;
  if (snapshot && causalConsistency) {
    throw new TacitError(
      'INVALID_ARGUMENT',
      'Properties "causalConsistency" and "snapshot" are mutually exclusive. Leave one of them out.',
    );
  }
  if (defaultTransactionOptions !== undefined) checkDefaults('defaultTransactionOptions', defaultTransactionOptions);
  if (after !== undefined && !causalConsistency) throw needsCausality('The option after');
  const times = after === undefined ? undefined : readToken(host.deployment, after);
  const main = host.client.startSession({ causalConsistency, snapshot });
  return new SessionHandle(new SessionState(host, main, defaultTransactionOptions), times);
}
