import { BSON, type Document } from 'mongodb';
import { isServerError, TacitError } from '../../errors/index.js';

const STREAM_FATAL = 280;
const OBJECT_TOO_LARGE = 10334;
/** Enough of an event to name it, and to go on after it. */
const OUTLINE = { $project: { operationType: 1, documentKey: 1 } };

/** Whether a filter may judge one event differently at another time, as it does if it reads the looked-up document. */
function isChangeable(stages: readonly Document[]): boolean {
  const reads = (value: unknown): boolean =>
    typeof value === 'object' &&
    value !== null &&
    !('_bsontype' in value) &&
    Object.entries(value).some(([key, inner]) => key === '$expr' || key.startsWith('fullDocument') || reads(inner));
  return reads(stages);
}

/** The pipeline and options with which a feed opens its next cursor, to get past what ended the last one. */
export class Recovery {
  readonly #pipeline: readonly Document[];
  /** The event that passes every filter. The server resumes only after an event that it finds in the filtered stream. */
  #kept: unknown;
  /**
   * The server does not say which event of a batch was too large. So events are read singly until one fails, and that
   * one is then read in outline.
   */
  #pace: 'batches' | 'singly' | 'outline' = 'batches';

  constructor(pipeline: readonly Document[], start: Document | undefined) {
    this.#pipeline = pipeline;
    // Not for every filter, since the server cannot apply one with this exception while it scans the oplog.
    if (isChangeable(pipeline)) this.#kept = start?._data;
  }

  get pipeline(): Document[] {
    const kept = this.#kept;
    const stages = this.#pipeline.map((stage) =>
      kept !== undefined && '$match' in stage
        ? { $match: { $or: [{ '_id._data': { $eq: kept } }, stage.$match] } }
        : stage,
    );
    return this.#pace === 'outline' ? [...stages, OUTLINE] : stages;
  }

  get options(): Document {
    return this.#pace === 'batches' ? {} : { batchSize: 1 };
  }

  /** Whether `error` says that the token's event was filtered out, and a new cursor at `token` can do better. */
  keepsEventOf(token: Document | undefined, error: unknown): boolean {
    const isNotFound =
      isServerError(error) && error.code === STREAM_FATAL && /token was not found/i.test(error.message);
    if (!isNotFound || token === undefined || token._data === this.#kept) return false;
    this.#kept = token._data;
    return true;
  }

  /** Whether `error` is about the size of an event, and a new cursor can come closer to that event. */
  slowsDownFor(error: unknown): boolean {
    if (!isServerError(error) || error.code !== OBJECT_TOO_LARGE || this.#pace === 'outline') return false;
    this.#pace = this.#pace === 'batches' ? 'singly' : 'outline';
    return true;
  }

  /** For a read that found nothing: the large event's document has shrunk or gone. True if a new cursor is due. */
  speedsUp(): boolean {
    const wasSlow = this.#pace !== 'batches';
    this.#pace = 'batches';
    return wasSlow;
  }

  /** Throws if `event` is only the outline of one that was too large. */
  assertWhole(event: Document, collection: string): void {
    if (this.#pace !== 'outline') return;
    const id: unknown = (event.documentKey as Document | undefined)?._id;
    throw new TacitError(
      'EVENT_TOO_LARGE',
      `The ${String(event.operationType)} event of the document ${BSON.EJSON.stringify(id ?? null)} in "${collection}" is larger ` +
        "than MongoDB's 16 MiB, with its documents and its changes. Read that document afresh, and go on with " +
        'watch({ resumeAfter: stream.resumeToken }), which starts after this event.',
    );
  }
}
