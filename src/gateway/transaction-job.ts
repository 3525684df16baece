import { BSON, type Document, MongoBulkWriteError, type MongoError } from 'mongodb';
import { findCause, isBulkWriteError, isDriverError, isServerError } from '../errors/index.js';
import { commandSpan } from '../tracing/index.js';
import {
  blockedByParent,
  type TransactionScope,
  hasLabel,
  type Job,
  type AmbientContext,
  TRANSIENT,
  WRITE_CONFLICT,
} from '../transaction/index.js';
import type { BatchPart, CollectionTarget, Command } from './command.js';
import { sentCommand } from './resending.js';
import { translate } from './server-errors.js';
import { traced } from './trace.js';

/**
 * Whether the driver refused a command before sending it, and can go on. It serializes a first command only after it
 * has taken the transaction to be started.
 */
function isHarmless(error: unknown, isFirst: boolean): boolean {
  return isDriverError(error, 'MongoAPIError') || (!isFirst && BSON.BSONError.isBSONError(error));
}

/** An unordered bulk goes on after a refused write, finds the transaction aborted, and reports that as transient. */
function firstFailure(error: unknown): unknown {
  if (!isBulkWriteError(error)) return error;
  const writeErrors = error.result.getWriteErrors();
  const [first] = writeErrors;
  if (first === undefined || first.code === error.code) return error;
  return new MongoBulkWriteError({ message: first.errmsg ?? '', code: first.code, writeErrors }, error.result);
}

/** Whether the server was not reached, or did not answer. A bulk write wraps such an error as its `errorResponse`. */
function isConnectionFailure(error: unknown): error is MongoError {
  const inner: unknown = isServerError(error) ? error.errorResponse : error;
  return isDriverError(inner, 'MongoNetworkError') || isDriverError(inner, 'MongoServerSelectionError');
}

/** A bulk write gives the driver's own failures, such as a full pool, the class of a server error. */
function isServerAnswer(error: unknown): boolean {
  return (
    isServerError(error) && (isServerError(error.errorResponse) || !isDriverError(error.errorResponse, 'MongoError'))
  );
}

/** A command in an attempt's queue. The job records in the attempt what the command wrote, or the error that dooms. */
export class TransactionJob<Result> implements Job {
  readonly group: string | undefined;
  readonly document: string | undefined;
  next: Job | undefined;
  readonly result: Promise<Result>;
  readonly #command: Command<Result>;
  readonly #scope: TransactionScope;
  readonly #callNode: AmbientContext['callNode'];
  readonly #suspectsParent: boolean;
  #resolve!: (result: Result) => void;
  #reject!: (error: unknown) => void;

  constructor(
    command: Command<Result>,
    scope: TransactionScope,
    callNode: AmbientContext['callNode'],
    suspectsParent: boolean,
  ) {
    this.group = command.options === undefined ? command.batch?.group : undefined;
    this.document = command.batch?.document;
    this.#command = command;
    this.#scope = scope;
    this.#callNode = callNode;
    this.#suspectsParent = suspectsParent;
    this.result = new Promise((resolve, reject) => {
      this.#resolve = resolve;
      this.#reject = reject;
    });
  }

  refuse(error: unknown): void {
    this.#reject(error);
  }

  async send(batch: readonly Job[]): Promise<void> {
    const jobs = batch as readonly TransactionJob<Result>[];
    const { attempt } = this.#scope;
    const command = this.#command;
    const options = { ...command.options, session: attempt.session };
    try {
      if (jobs.length > 1) {
        const items = jobs.map((job) => job.#command.batch?.item);
        const results = await this.#runAll(items, options);
        attempt.commandLog.record(sentCommand(command, this.#scope, items), results);
        jobs.forEach((job, index) => job.#succeed(results[index] as Result));
        return;
      }
      const isForeign = command.isOpaque === true || command.resend === false;
      if (isForeign) attempt.commandLog.recordForeign();
      const result = await (commandSpan.active
        ? traced(command.operation, command.target, this.#scope, 1, () => command.run(options))
        : command.run(options));
      if (!isForeign) attempt.commandLog.record(sentCommand(command, this.#scope, undefined), result);
      this.#succeed(result);
    } catch (error) {
      this.#fail(jobs, translate(firstFailure(error), command.target));
    }
  }

  #runAll(items: readonly unknown[], options: Document): Promise<Result[]> {
    const { batcher } = this.#command.batch as BatchPart<unknown, Result>;
    const target = this.#command.target as CollectionTarget;
    const run = (): Promise<Result[]> => batcher.run(items, options, target);
    return commandSpan.active ? traced(batcher.operation, target, this.#scope, items.length, run) : run();
  }

  #succeed(result: Result): void {
    const { attempt } = this.#scope;
    const command = this.#command;
    attempt.traffic.noteReply();
    if (attempt.isClosed) return this.#reject(attempt.closedError());
    const error = command.errorIn?.(result);
    if (error !== undefined) attempt.doom(error);
    if (command.access !== 'read' && (command.wrote?.(result) ?? true)) {
      attempt.writeSet.add(command.target.namespace?.key, command.documents, command.access !== 'lock');
      if (command.access !== 'lock') attempt.noteChange(this.#callNode);
    }
    this.#resolve(result);
  }

  /** Each caller gets what it would have, had the commands gone one by one. */
  #fail(jobs: readonly TransactionJob<Result>[], failure: unknown): void {
    const before = jobs.length > 1 ? this.#command.batch?.batcher.resultsBefore?.(failure) : undefined;
    before?.forEach((result, index) => (jobs[index] as TransactionJob<Result>).#succeed(result));
    const error = this.#doom(jobs, failure);
    const { attempt } = this.#scope;
    jobs.forEach((job, index) => {
      job.#reject(before === undefined || index === before.length ? error : (attempt.refusal() ?? error));
    });
  }

  #doom(jobs: readonly TransactionJob<Result>[], error: unknown): unknown {
    const { attempt, tx } = this.#scope;
    if (jobs.length === 1 && this.#command.isOpaque !== true && isHarmless(error, attempt.traffic.isFirstCommand))
      return error;
    if (isConnectionFailure(error)) {
      attempt.traffic.noteLost();
      // MongoDB's specification labels them all. The driver misses those of a pool that has just been cleared.
      error.addErrorLabel(TRANSIENT);
    } else if (findCause(error, isServerAnswer)) attempt.traffic.noteServerError();
    else attempt.traffic.noteReply();
    // The rollback may be what interrupted the command.
    if (attempt.isClosed) return attempt.closedError();
    const transient = findCause(error, (cause) => isDriverError(cause, 'MongoError') && hasLabel(cause, TRANSIENT));
    if (transient === undefined) {
      attempt.doom(error);
      return error;
    }
    const isConflict = isServerError(transient) && transient.code === WRITE_CONFLICT;
    const suspectsParent = isConflict && this.#suspectsParent;
    if (suspectsParent && tx.isManual) {
      const blocked = blockedByParent(error);
      attempt.doom(blocked);
      return blocked;
    }
    // New documents have new ids in the next attempt, so there is nothing to queue for.
    const contested = isConflict && this.#command.access !== 'insert';
    const documents = contested ? jobs.flatMap((job) => job.#command.documents ?? []) : undefined;
    const likely = attempt.writeSet.likelyWrites(this.#command.target.namespace?.key);
    attempt.doom(error, { reason: 'transient', error: transient, documents, likely, suspectsParent });
    return error;
  }
}
