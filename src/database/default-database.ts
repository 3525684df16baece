import { TacitError } from '../errors/index.js';
import type { Connection } from '../gateway/index.js';
import { defaultConnection } from '../repository/index.js';
import { isClient, readRequest } from './connect-request.js';
import { Database } from './database.js';
import { close, closingOf, open, share } from './lifecycle.js';
import type { AnyMongoClient, CloseOptions, ConnectOptions } from './options.js';

export function connectionOfDB(): Connection {
  const connection = defaultConnection();
  if (connection !== undefined) return connection;
  throw new TacitError('NOT_CONNECTED', 'DB is not connected. First await DB.connect(uri, { models }).');
}

/** The type of {@link DB}: a `Database` that exists before it is connected, and can connect again after `close`. */
export class DefaultDatabase extends Database {
  #opening: Promise<unknown> | undefined;

  /** @internal */
  constructor() {
    super(connectionOfDB);
  }

  /**
   * Connects, and creates the models' missing collections and indexes. With no URI it reads `MONGODB_URI`. A further
   * call for the same URI and database shares the connection and adds its models; any other is `INVALID_ARGUMENT`.
   *
   * @example
   * ```ts
   * export async function handler(): Promise<number> {
   *   await DB.connect({ models: [Account] });
   *   return await Account.count();
   * }
   * ```
   */
  connect(source?: string | AnyMongoClient, options?: ConnectOptions): Promise<this>;
  /** Connects to `MONGODB_URI`. */
  connect(options: ConnectOptions): Promise<this>;
  async connect(first?: string | AnyMongoClient | ConnectOptions, second: ConnectOptions = {}): Promise<this> {
    const hasSource = typeof first !== 'object' || isClient(first);
    const request = hasSource
      ? readRequest(first, second)
      : readRequest(undefined, (first as ConnectOptions | null) ?? second);
    for (let change = this.#change; change !== undefined; change = this.#change) await change;
    const connection = defaultConnection();
    if (connection !== undefined) await share(connection, request);
    else await (this.#opening = open(request, true).finally(() => (this.#opening = undefined)));
    return this;
  }

  /** Closes the default connection, if there is one. */
  override async close(options: CloseOptions = {}): Promise<void> {
    if (this.#opening !== undefined) await this.#opening.catch(() => undefined);
    const connection = defaultConnection();
    if (connection !== undefined) await close(connection, options);
  }

  /** The opening or closing that is under way. Callers that wait for one opening share its failure too. */
  get #change(): Promise<unknown> | undefined {
    const connection = defaultConnection();
    return this.#opening ?? (connection && closingOf(connection));
  }
}

/**
 * The default connection, which the models' statics use.
 *
 * @example
 * ```ts
 * await DB.connect('mongodb://localhost/bank', { models: [Account] });
 * ```
 */
export const DB = new DefaultDatabase();
