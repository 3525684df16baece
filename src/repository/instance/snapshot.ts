import type { Document } from 'mongodb';
import { isPacked, type Packed, type Selection, unpack } from '../../codec/index.js';
import { type Attempt, attemptClock, type AttemptOutcome } from '../../transaction/index.js';
import type { ModelTarget } from '../target/resolver.js';

/** Where and when a snapshot was taken. All the instances of one read share one source. */
export interface SnapshotSource {
  readonly target: ModelTarget;
  readonly selection: Selection | undefined;
  /** The outcome of the attempt that read this snapshot. Saves in that attempt need not compare old field values. */
  readonly outcome: AttemptOutcome | undefined;
  /** Whether the snapshot may hold writes of that attempt. */
  readonly mayBeUncommitted: boolean;
  /** Set if the program supplied the document, which may then be old or incomplete. Saves compare old field values. */
  readonly isHearsay?: boolean;
}

export type WriteKind = 'insert' | 'update' | 'delete';

/** What Tacit knows of an instance's document at one moment. A rollback puts an earlier state back. */
export interface SnapshotState {
  /** Undefined, like `stored`, while the instance is new. */
  readonly source: SnapshotSource | undefined;
  /** The document as last read or written. The document is never changed, only replaced. */
  readonly stored: Document | undefined;
  /** The attempt clock when the instance was built or last loaded; undefined for a plain class built with `new`. */
  readonly loadedAtAttempt: number | undefined;
  /** The instance's last write, and the outcome of the attempt that made the write. */
  readonly written: { readonly outcome: AttemptOutcome | undefined; readonly kind: WriteKind } | undefined;
  /** Whether this instance inserted the document. */
  readonly wasInserted: boolean;
}

/** The only owner of an instance's `SnapshotState`. */
export class Snapshot implements SnapshotState {
  #source: SnapshotState['source'];
  /** Most instances are never saved, so a document that came as bytes is decoded at its first use. */
  #stored: SnapshotState['stored'] | Packed;
  #loadedAtAttempt: SnapshotState['loadedAtAttempt'];
  #written: SnapshotState['written'];
  #wasInserted = false;

  constructor(
    source: SnapshotSource | undefined,
    stored: Document | Packed | undefined,
    loadedAtAttempt: number | undefined,
  ) {
    this.#source = source;
    this.#stored = stored;
    this.#loadedAtAttempt = loadedAtAttempt;
  }

  get source(): SnapshotState['source'] {
    return this.#source;
  }

  get stored(): SnapshotState['stored'] {
    if (isPacked(this.#stored)) this.#stored = unpack(this.#stored);
    return this.#stored;
  }

  get loadedAtAttempt(): SnapshotState['loadedAtAttempt'] {
    return this.#loadedAtAttempt;
  }

  get written(): SnapshotState['written'] {
    return this.#written;
  }

  get wasInserted(): boolean {
    return this.#wasInserted;
  }

  /** Whether the instance was built or loaded during `attempt`, so that no earlier attempt can have edited it. */
  isLoadedIn(attempt: Attempt): boolean {
    return this.#loadedAtAttempt !== undefined && this.#loadedAtAttempt >= attempt.startedAt;
  }

  /** A write of the loading attempt stays on record, since the result of that attempt's commit may be unknown. */
  recordLoad(source: SnapshotSource, stored: Document): void {
    if (source.outcome === undefined || this.#written?.outcome !== source.outcome) this.#written = undefined;
    this.#source = source;
    this.#stored = stored;
    this.markFresh();
  }

  /** An update that follows an insert in the same attempt leaves the insert on record. */
  recordWrite(target: ModelTarget, stored: Document, kind: WriteKind, outcome: AttemptOutcome | undefined): void {
    this.#stored = stored;
    this.#wasInserted ||= kind === 'insert';
    this.#source ??= { target, selection: undefined, outcome, mayBeUncommitted: false };
    if (kind !== 'update' || outcome === undefined || this.#written?.outcome !== outcome) {
      this.#written = { outcome, kind };
    }
  }

  /** Notes that the instance holds no edit of any earlier attempt. */
  markFresh(): void {
    this.#loadedAtAttempt = attemptClock();
  }

  /** Makes the instance new again. */
  forget(): void {
    this.#source = this.#stored = this.#written = undefined;
    this.#wasInserted = false;
  }

  checkpoint(): SnapshotState {
    const { source, stored, loadedAtAttempt, written, wasInserted } = this;
    return { source, stored, loadedAtAttempt, written, wasInserted };
  }

  restore({ source, stored, loadedAtAttempt, written, wasInserted }: SnapshotState): void {
    this.#source = source;
    this.#stored = stored;
    this.#loadedAtAttempt = loadedAtAttempt;
    this.#written = written;
    this.#wasInserted = wasInserted;
  }
}
