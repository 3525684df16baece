import type { MongoClient } from 'mongodb';
import { TacitError } from '../errors/index.js';
import type { Connection } from '../gateway/index.js';
import { defaultConnection } from '../repository/index.js';
import { Database } from './database.js';
import { close, isClient, open } from './lifecycle.js';
import type { CloseOptions, ConnectOptions } from './options.js';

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

  /** Connects, and creates the models' missing collections and indexes. With no URI it reads `MONGODB_URI`. */
  connect(source?: string | MongoClient, options?: ConnectOptions): Promise<this>;
  /** Connects to `MONGODB_URI`. */
  connect(options: ConnectOptions): Promise<this>;
  async connect(first?: string | MongoClient | ConnectOptions, second: ConnectOptions = {}): Promise<this> {
    if (this.#opening !== undefined || defaultConnection() !== undefined) {
      throw new TacitError(
        'INVALID_ARGUMENT',
        'DB is connected already. Await DB.close() first, or use Database.connect() for a second connection.',
      );
    }
    const hasSource = typeof first !== 'object' || isClient(first);
    try {
      await (this.#opening = hasSource ? open(first, second, true) : open(undefined, first ?? second, true));
    } finally {
      this.#opening = undefined;
    }
    return this;
  }

  /** Closes the default connection, if there is one. */
  override async close(options: CloseOptions = {}): Promise<void> {
    if (this.#opening !== undefined) await this.#opening.catch(() => undefined);
    const connection = defaultConnection();
    if (connection !== undefined) await close(connection, options);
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
