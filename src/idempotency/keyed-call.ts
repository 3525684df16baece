import { ObjectId } from 'mongodb';
import { decodePlainData, encodePlainData, type PlainDataUse } from '../plain-data/index.js';
import { isServerError, TacitError } from '../errors/index.js';
import { type Connection, type ConnectionSource, databaseRefOf } from '../gateway/index.js';
import { createUsingEntry } from '../repository/index.js';
import { nextTurn, now } from '../runtime/index.js';
import {
  type Attempt,
  context,
  trackCall,
  transact,
  type Transaction,
  type TransactionKey,
  type TransactionOptions,
  WRITE_CONFLICT,
} from '../transaction/index.js';
import { hasKeyOptions, type IdempotencyOptions, type KeySettings, settingsOf } from './options.js';
import { FORMAT, KeyDocument, type KeyRecord } from './storage.js';

const RESULT: PlainDataUse = {
  name: 'result',
  harm: 'a later call with this idempotency key could not get the same result, and the transaction is rolled back',
  remedyForSize:
    'A transaction with an idempotency key stores what it returns, so return ids and load the data afterwards.',
};

/** `transact`, for options that may hold an idempotency key. */
export function transactWithKey<Result>(
  connection: Connection,
  connectionSource: ConnectionSource,
  fn: (transaction: Transaction | undefined) => Result | Promise<Result>,
  options: TransactionOptions & IdempotencyOptions,
): Promise<Result> {
  if (!hasKeyOptions(options)) return transact(connection, fn, options, createUsingEntry);
  const { idempotencyKey, fingerprint, idempotencyTtlMS, ...others } = options;
  const settings = settingsOf({ idempotencyKey, fingerprint, idempotencyTtlMS });
  return transact(connection, fn, others, createUsingEntry, settings && new KeyedCall(connectionSource, settings));
}

/** One call's use of its idempotency key, over all the call's attempts. */
class KeyedCall implements TransactionKey {
  readonly #settings: KeySettings;
  readonly #document: KeyDocument;
  /** The token of the record on which the last attempt's result rests: the attempt's own, or the one that it found. */
  #token: ObjectId | undefined;
  /** From this moment on, the last attempt's own record may have expired. */
  #expiry = Infinity;
  #isTaken = false;

  constructor(connectionSource: ConnectionSource, settings: KeySettings) {
    this.#settings = settings;
    this.#document = new KeyDocument(databaseRefOf(connectionSource), context.current.overrides?.tenant, settings.key);
  }

  get isTaken(): boolean {
    return this.#isTaken;
  }

  prepare(): Promise<void> | undefined {
    return this.#document.prepare();
  }

  async claim(): Promise<{ readonly result: unknown } | undefined> {
    const token = new ObjectId();
    this.#isTaken = false;
    this.#expiry = Infinity;
    try {
      const record = await trackCall(() => this.#document.claim(token, this.#settings.fingerprint));
      this.#token = record.token;
      return token.equals(record.token) ? undefined : { result: this.#resultOf(record) };
    } catch (error) {
      this.#isTaken = isServerError(error) && error.code === WRITE_CONFLICT;
      throw error;
    }
  }

  store(result: unknown, attempt: Attempt): void {
    let stored = encodePlainData(result, RESULT);
    const { ttlMS } = this.#settings;
    this.#expiry = now() + ttlMS;
    const mayChange = attempt.callsRunning > 0;
    // The commit waits for this call, and fails if the call does.
    trackCall(async () => {
      if (mayChange) {
        // Code that follows an unawaited call may still add to the result, and the first caller would see that.
        await attempt.whenOthersDone().then(nextTurn);
        stored = encodePlainData(result, RESULT);
      }
      await this.#document.complete(stored, ttlMS);
    }).catch(() => undefined);
  }

  async settle(maxTimeMS: number): Promise<'committed' | 'aborted' | 'unknown'> {
    const { token } = await this.#document.fence(maxTimeMS);
    if (token?.equals(this.#token) === true) return 'committed';
    return now() < this.#expiry ? 'aborted' : 'unknown';
  }

  #resultOf({ v, fingerprint, result }: KeyRecord): unknown {
    if (v !== FORMAT) {
      const message = `A later release of Tacit has stored this idempotency key, in format ${v}, so nothing was run. Upgrade tacit-odm.`;
      throw new TacitError('UNSUPPORTED_FORMAT', message);
    }
    if (fingerprint === this.#settings.fingerprint) return decodePlainData(result);
    throw new TacitError(
      'IDEMPOTENCY_MISMATCH',
      'This idempotency key has been used for a request with another fingerprint, so nothing was run. Give each ' +
        'request a key of its own, and repeat a request with the key and the fingerprint that it had.',
    );
  }
}
