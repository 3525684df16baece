import { TacitError } from '../../errors/index.js';
import type { Attempt } from '../attempt/attempt.js';
import { type CallNode, isWithin } from '../attempt/call-node.js';
import type { UndoMark } from '../attempt/undo-log.js';
import type { WriteSetMark } from '../attempt/write-set.js';
import type { TransactionRunner } from '../retry/runner.js';
import type { LogEntry, LogMark } from './command-log.js';
import { cannotUndo } from './errors.js';
import { digestOf } from './digest.js';
import { restartWith } from './resend.js';

/** The point at which a nested scope began, and the way back to that point. */
export class Savepoint {
  readonly #tx: TransactionRunner;
  readonly #attempt: Attempt;
  /** The node of the scope. All of the scope's calls are within it. */
  readonly #node: CallNode;
  readonly #logMark: LogMark;
  readonly #undoMark: UndoMark;
  readonly #writeSetMark: WriteSetMark;
  readonly #earlierClosers: ReadonlySet<unknown>;
  readonly #unchangedAncestors: CallNode[] = [];
  #hasOverlap: boolean;
  #isReleased = false;
  #callsRunning = 0;
  #onDrained: (() => void) | undefined;

  constructor(tx: TransactionRunner, attempt: Attempt, node: CallNode) {
    this.#tx = tx;
    this.#attempt = attempt;
    this.#node = node;
    this.#logMark = attempt.commandLog.mark();
    this.#undoMark = attempt.undoLog.mark();
    this.#writeSetMark = attempt.writeSet.mark();
    this.#earlierClosers = new Set(attempt.closers);
    let runningAncestors = 0;
    for (let ancestor = node.parent; ancestor !== undefined; ancestor = ancestor.parent) {
      if (ancestor.holdsCommit) runningAncestors++;
      if (!ancestor.changed) this.#unchangedAncestors.push(ancestor);
    }
    this.#hasOverlap = attempt.callsRunning > runningAncestors;
    attempt.savepoints.add(this);
  }

  /** Is told of each step that any code takes in the attempt while the scope is open. */
  noteActivity(caller: CallNode | undefined): void {
    this.#hasOverlap ||= !isWithin(caller, this.#node);
  }

  countCall(call: CallNode, change: 1 | -1): void {
    if (isWithin(call, this.#node) && (this.#callsRunning += change) === 0) this.#onDrained?.();
  }

  /** Makes the scope's work part of its parent's. Throws if the scope has caught an error that dooms. */
  release(): void {
    this.#attempt.assertNotDoomed();
    this.#isReleased = true;
    this.#close();
  }

  /** Undoes the scope's work, or dooms the attempt with the reason. Never rejects. */
  rollBack(cause: unknown): Promise<void> {
    return this.#attempt.delayCommit(this.#rollBack(cause));
  }

  async #rollBack(cause: unknown): Promise<void> {
    const attempt = this.#attempt;
    const node = this.#node;
    // A callback may throw after its own commit(), and an enclosing scope may have been rolled back first.
    if (this.#isReleased || node.isRolledBack) return this.#close();
    attempt.noteActivity(node);
    node.markRolledBack();
    if (this.#callsRunning > 0) await new Promise<void>((resolve) => (this.#onDrained = resolve));
    this.#close();
    if (attempt.isClosed || node.parent?.isRolledBack || !this.#isOwnFailure()) return;
    attempt.undoLog.rollBackCallbacks(node);

    const mustRestart = attempt.commandLog.writes > this.#logMark.writes || attempt.doomedBy !== undefined;
    if (!mustRestart) return this.#hasOverlap ? undefined : this.#undoInMemory();
    const entries = attempt.commandLog.cutBackTo(this.#logMark);
    const obstacle = this.#obstacle(entries);
    const firstError = attempt.doomedBy?.error ?? cause;
    attempt.liftDoom();
    if (obstacle !== undefined) return attempt.doom(cannotUndo(obstacle, firstError));

    attempt.traffic.noteIsolationLost();
    this.#undoInMemory();
    const closers = [...attempt.closers].filter((close) => !this.#earlierClosers.has(close));
    const restart = async (): Promise<void> => {
      for (const close of closers) await close().catch(() => undefined);
      await restartWith(this.#tx, attempt, entries, firstError);
    };
    // The queue refuses only once the attempt is doomed or closed.
    await attempt.queue.run(restart).catch(() => undefined);
  }

  #close(): void {
    this.#attempt.savepoints.delete(this);
  }

  /** A conflict, or an edit that is unsafe to retry, is a failure of the whole transaction. */
  #isOwnFailure(): boolean {
    const { retry, doomedBy } = this.#attempt;
    return retry === undefined && !(doomedBy?.error instanceof TacitError && doomedBy.error.code === 'UNSAFE_RETRY');
  }

  /** Why the commands before the savepoint cannot be sent again, with the remedy. */
  #obstacle(entries: readonly LogEntry[]): string | undefined {
    if (this.#hasOverlap) {
      return 'other work of the transaction ran at the same time. Await that work first, and run nested scopes one by one';
    }
    if (this.#logMark.gap !== undefined) return this.#logMark.gap;
    if ([...this.#attempt.closers].some((close) => this.#earlierClosers.has(close))) {
      return 'a stream from before it is still open. Read the documents with all() or in pages instead';
    }
    const changed = entries.find(({ input, inputDigest }) => inputDigest && digestOf(input)?.hash !== inputDigest);
    return (
      changed && `an object that was passed to an earlier ${changed.operation} has been changed since. Pass a copy`
    );
  }

  #undoInMemory(): void {
    const { undoLog, writeSet } = this.#attempt;
    undoLog.rollBackTo(this.#undoMark, (error) => this.#tx.connection.report(error));
    writeSet.cutBackTo(this.#writeSetMark);
    for (const node of [this.#node, ...this.#unchangedAncestors]) node.changed = false;
  }
}
