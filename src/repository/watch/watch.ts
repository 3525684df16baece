import { type Document, Timestamp } from 'mongodb';
import { READ_OPTIONS } from '../../codec/index.js';
import { EMPTY_CONTEXT } from '../../context/index.js';
import { checkOptionNames, TacitError } from '../../errors/index.js';
import {
  ChangeFeed,
  decodeResumeToken,
  encodeResumeToken,
  scopeFor,
  notInTransaction,
  refuseSessionOption,
} from '../../gateway/index.js';
import { beginCall, context, type AmbientContext, sessionFor, type AmbientSession } from '../../transaction/index.js';
import type { TargetResolver, ModelTarget } from '../target/resolver.js';
import { assertAttributed, confineChanges } from '../tenancy/changes.js';
import { toEvent } from './events.js';
import { watchPipeline } from './pipeline.js';
import type { ChangeEvent, ChangeStream, WatchOptions } from './types.js';

const STARTS = ['resumeAfter', 'startAfter', 'startAtOperationTime'] as const;
const PASSED_ON = [
  'fullDocument',
  'fullDocumentBeforeChange',
  'batchSize',
  'maxAwaitTimeMS',
  'collation',
  'comment',
] as const;
const OPTION_NAMES = new Set([...STARTS, ...PASSED_ON, 'withDeleted', 'signal']);
const DONE = { done: true, value: undefined } as const;

class ModelChanges<T> implements ChangeStream<T> {
  readonly ready: Promise<void>;
  readonly #target: ModelTarget;
  readonly #feed: ChangeFeed;
  readonly #signal: AbortSignal | undefined;
  /** For `@AfterLoad` hooks: the tenant of the call, but not its session, which the stream may outlive. */
  readonly #ambient: AmbientContext = { ...EMPTY_CONTEXT, overrides: context.current.overrides };
  #reads: Promise<unknown> = Promise.resolve();
  #isDone = false;

  constructor(target: ModelTarget, feed: ChangeFeed, signal: AbortSignal | undefined) {
    this.#target = target;
    this.#feed = feed;
    this.#signal = signal;
    this.ready = feed.ready;
    if (signal?.aborted) this.#onAbort();
    else signal?.addEventListener('abort', this.#onAbort, { once: true });
  }

  get resumeToken(): string | undefined {
    const { position } = this.#feed;
    return position && encodeResumeToken(position);
  }

  [Symbol.asyncIterator](): this {
    return this;
  }

  next(): Promise<IteratorResult<ChangeEvent<T>, undefined>> {
    const read = this.#reads.then(() => context.run(this.#ambient, () => this.#read()));
    this.#reads = read.catch(() => undefined);
    return read;
  }

  async return(): Promise<IteratorResult<ChangeEvent<T>, undefined>> {
    await this.close();
    return DONE;
  }

  close(): Promise<void> {
    this.#isDone = true;
    this.#signal?.removeEventListener('abort', this.#onAbort);
    return this.#feed.close();
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  readonly #onAbort = (): void => void this.#feed.close();

  async #read(): Promise<IteratorResult<ChangeEvent<T>, undefined>> {
    if (this.#isDone) return DONE;
    try {
      this.#signal?.throwIfAborted();
      const raw = await this.#feed.next();
      if (raw !== undefined) assertAttributed(this.#target, raw);
      if (raw !== undefined) return { done: false, value: await toEvent<T>(this.#target, raw) };
      this.#signal?.throwIfAborted();
    } catch (error) {
      await this.close();
      throw error;
    }
    return await this.return();
  }
}

/** Just after all that the session has seen or written, so that its reads and the stream leave no gap. */
function timeAfter(session: AmbientSession | undefined): Timestamp | undefined {
  session?.assertOpen();
  const main = session?.main;
  const time = (main as { snapshotTime?: Timestamp } | undefined)?.snapshotTime ?? main?.operationTime;
  return time && new Timestamp({ t: time.t, i: time.i + 1 });
}

function startOf(options: WatchOptions, session: AmbientSession | undefined): Document {
  const [name, other] = STARTS.filter((start) => options[start] !== undefined);
  if (other !== undefined) {
    throw new TacitError('INVALID_ARGUMENT', `watch can start at one place only. Remove ${name} or ${other}.`);
  }
  if (name === 'resumeAfter' || name === 'startAfter') return { [name]: decodeResumeToken(options[name]) };
  const time = name === undefined ? timeAfter(session) : options[name];
  if (time === undefined) return {};
  if ((time as Partial<Timestamp> | null)?._bsontype === 'Timestamp') return { startAtOperationTime: time };
  throw new TacitError('INVALID_ARGUMENT', "startAtOperationTime must be a Timestamp, such as an event's clusterTime.");
}

/** Opens a stream of a model's changes. The options may stand in the pipeline's place. */
export function watch<T extends object>(
  resolver: TargetResolver,
  pipeline: readonly Document[] | WatchOptions = [],
  options?: WatchOptions,
): ChangeStream<T> {
  const isOptions = options === undefined && !Array.isArray(pipeline);
  const given = isOptions ? (pipeline as WatchOptions) : (options ?? {});
  refuseSessionOption(given);
  checkOptionNames('watch', given, OPTION_NAMES);
  if (
    given.signal !== undefined &&
    typeof (given.signal as Partial<AbortSignal> | null)?.addEventListener !== 'function'
  ) {
    throw new TacitError('INVALID_ARGUMENT', 'The option signal must be an AbortSignal.');
  }
  const ambient = beginCall();
  const target = resolver.target();
  const scope = scopeFor(target);
  if (scope !== undefined) {
    scope.attempt.assertOpen(ambient.callNode);
    throw notInTransaction(
      'MongoDB cannot open a change stream in a transaction, since a stream shows only what is committed',
      'Call watch() before or after the transaction, or apart from it with db.outside(fn).',
    );
  }
  const stages = watchPipeline(target.schema, isOptions ? [] : (pipeline as readonly Document[]), given);
  const start = startOf(given, sessionFor(ambient, target.databaseRef.connection));
  const all: Document = { fullDocument: 'updateLookup', ...start, ...READ_OPTIONS };
  for (const name of PASSED_ON) if (given[name] !== undefined) all[name] = given[name];
  const confined = confineChanges(target, given);
  const feed = new ChangeFeed(
    target,
    confined?.around(stages) ?? stages,
    { ...all, ...confined?.options },
    { prepare: confined?.prepare },
  );
  if (Object.keys(start).length === 0) feed.holdWrites();
  return new ModelChanges(target, feed, given.signal);
}
