import { randomUUID } from 'node:crypto';
import { hostname } from 'node:os';
import type { Collection, Document } from 'mongodb';
import { READ_OPTIONS } from '../codec/index.js';
import { TacitError } from '../errors/index.js';
import { type DatabaseRef, RawCollection } from '../gateway/index.js';
import { clearInterval, now, setInterval, sleep } from '../runtime/index.js';
import { context, type TransactionScope } from '../transaction/index.js';
import { checkFormat, FORMAT, LOCK } from './format.js';

/**
 * The lock is two documents. Heartbeats write `lease`, and transactions write `fence`: were they one, each heartbeat
 * would conflict with the running migration.
 */
interface LockDocument {
  _id: 'lease' | 'fence';
  v: number;
  /** Rises with each holder. */
  token: number;
  owner?: string;
  holder?: string;
  expiresAt?: Date;
  /** The session of the last transaction begun under the lock. */
  session?: Document;
  passes?: number;
}

interface LockRequest {
  readonly leaseMS: number;
  readonly timeoutMS: number;
  readonly signal: AbortSignal | undefined;
  readonly onWait: (holder: string) => void;
}

const POLL_MS = 100;
const BEATS_PER_LEASE = 5;
const DURABLY = { writeConcern: { w: 'majority' } } as const;
const EXPIRED = { $expr: { $lte: ['$expiresAt', '$$NOW'] } };

/** The bare driver's, since the lease must stay out of the migration's transaction and its queue. */
function collectionOf(databaseRef: DatabaseRef): Collection<LockDocument> {
  return databaseRef.db.collection(LOCK, {
    ...READ_OPTIONS,
    readPreference: 'primary',
    readConcern: { level: 'local' },
  });
}

/** The token of the run that holds the lock now. */
export async function liveToken(databaseRef: DatabaseRef): Promise<number | undefined> {
  return (await collectionOf(databaseRef).findOne({ _id: 'lease', $nor: [EXPIRED] }))?.token;
}

/** The right to migrate one database. It is leased by the server's clock, so no deployer's own clock matters. */
export class Lock {
  readonly token: number;
  readonly #databaseRef: DatabaseRef;
  readonly #documents: Collection<LockDocument>;
  readonly #mine: { _id: 'lease'; owner: string };
  readonly #loss = new AbortController();
  readonly #heartbeat: NodeJS.Timeout;
  #beat: Promise<void> | undefined;

  private constructor(databaseRef: DatabaseRef, owner: string, token: number, leaseMS: number) {
    this.token = token;
    this.#databaseRef = databaseRef;
    this.#documents = collectionOf(databaseRef);
    this.#mine = { _id: 'lease', owner };
    const beat = (): void => void (this.#beat ??= this.#renew(leaseMS).finally(() => (this.#beat = undefined)));
    this.#heartbeat = setInterval(beat, leaseMS / BEATS_PER_LEASE).unref();
  }

  static async acquire(databaseRef: DatabaseRef, request: LockRequest): Promise<Lock> {
    const documents = collectionOf(databaseRef);
    const owner = randomUUID();
    const { token, session } = await takeLease(databaseRef, owner, request);
    const lock = new Lock(databaseRef, owner, token, request.leaseMS);
    try {
      // A crashed holder's transaction keeps its documents locked for a minute. If this is refused, that is waited out.
      if (session !== undefined)
        await databaseRef.db
          .admin()
          .command({ killSessions: [session] })
          .catch(() => undefined);
      await documents.updateOne({ _id: 'fence' }, { $max: { token } }, DURABLY);
      return lock;
    } catch (error) {
      await lock.release();
      throw error;
    }
  }

  /** Aborted once another run is known to have taken the lock. */
  get signal(): AbortSignal {
    return this.#loss.signal;
  }

  /**
   * The first step of each transaction, which from then on cannot commit after a later holder has begun: that one
   * writes the fence before it reads anything.
   */
  async fence(): Promise<void> {
    const session = (context.current.scope as TransactionScope).attempt.session.id as Document;
    const noted = await this.#documents.updateOne(this.#mine, { $set: { session } }, { writeConcern: { w: 1 } });
    if (noted.matchedCount === 0) throw this.#lose();
    const fence = new RawCollection<LockDocument>(this.#databaseRef.connection, LOCK, {
      database: this.#databaseRef.db.databaseName,
    });
    const passed = await fence.updateOne({ _id: 'fence', token: this.token }, { $inc: { passes: 1 } });
    if (passed.matchedCount === 0) throw this.#lose();
  }

  /** It never rejects: a lease that cannot be given back runs out. */
  async release(): Promise<void> {
    clearInterval(this.#heartbeat);
    await this.#beat;
    const free = { $set: { expiresAt: new Date(0) }, $unset: { owner: '', holder: '', session: '' } } as const;
    await this.#documents.updateOne(this.#mine, free, DURABLY).catch(() => undefined);
  }

  async #renew(leaseMS: number): Promise<void> {
    const renewal = [{ $set: { expiresAt: { $add: ['$$NOW', leaseMS] } } }];
    // A beat that fails proves nothing, and the next one tries again.
    const renewed = await this.#documents
      .updateOne(this.#mine, renewal, { writeConcern: { w: 1 } })
      .catch(() => undefined);
    if (renewed?.matchedCount === 0) this.#lose();
  }

  #lose(): unknown {
    const message =
      'This run stalled for longer than its lease, and another has taken the migration lock over. Let that one ' +
      'finish. If a migration blocks the event loop for long, raise leaseMS.';
    this.#loss.abort(new TacitError('MIGRATION_LOCKED', message));
    return this.signal.reason;
  }
}

/** Reads before it writes, since a write to the fence would wait for the holder's transaction. */
async function ensureDocuments(documents: Collection<LockDocument>): Promise<void> {
  const found = await documents.find().toArray();
  for (const document of found) checkFormat(LOCK, document);
  // Tokens go on rising even if somebody has deleted one of the two.
  const token = Math.max(0, ...found.map((document) => document.token));
  for (const _id of ['lease', 'fence'] as const) {
    if (found.some((document) => document._id === _id)) continue;
    const $setOnInsert = { v: FORMAT, token, ...(_id === 'lease' && { expiresAt: new Date(0) }) };
    await documents.updateOne({ _id }, { $setOnInsert }, { upsert: true, ...DURABLY });
  }
}

async function takeLease(databaseRef: DatabaseRef, owner: string, request: LockRequest): Promise<LockDocument> {
  const { leaseMS, timeoutMS, signal, onWait } = request;
  const documents = collectionOf(databaseRef);
  const claim = {
    owner,
    holder: { $literal: `process ${process.pid} on ${hostname()}` },
    token: { $add: ['$token', 1] },
    expiresAt: { $add: ['$$NOW', leaseMS] },
  };
  const deadline = now() + timeoutMS;
  let announced: string | undefined;
  for (;;) {
    signal?.throwIfAborted();
    databaseRef.connection.assertAccepting(false);
    await ensureDocuments(documents);
    const options = { returnDocument: 'after', ...DURABLY } as const;
    const taken = await documents.findOneAndUpdate({ _id: 'lease', ...EXPIRED }, [{ $set: claim }], options);
    if (taken !== null) return taken;

    const holder = (await documents.findOne({ _id: 'lease' }))?.holder;
    if (now() >= deadline) {
      throw new TacitError(
        'MIGRATION_LOCKED',
        `Another run (${holder ?? 'just ended'}) has held the migration lock for all of ${timeoutMS} ms, so this one ` +
          'changed nothing. Run again when it has ended, or wait longer. The lock of a crashed run frees itself.',
      );
    }
    if (holder !== undefined && holder !== announced) onWait((announced = holder));
    await sleep(POLL_MS);
  }
}
