import type { Db, Document } from 'mongodb';
import type { Library, LibraryName } from './libraries/library.js';

/** What a task's steps get, in the process of one library. */
export interface Stage {
  readonly library: Library;
  /** The bare driver, for what is not timed. */
  readonly db: Db;
  /** Counts up over all rounds and libraries, so that no two runs write the same value. */
  readonly serial: number;
  /** Which of the task's processes this is. */
  readonly share: number;
  readonly variant: string | undefined;
}

export interface Outcome {
  /** For a task with many callers: each call's time, and the attempts of all. */
  readonly latencies?: number[];
  readonly attempts?: number;
  /** What `check` needs to know. */
  readonly facts?: Document;
}

export interface Task {
  readonly name: string;
  /** Operations in a run, over all processes. */
  readonly count: number;
  /** Rounds go on for this long. Without it, a task gets just the fewest rounds that any figure has. */
  readonly seconds?: number;
  /** The highest ratio to the driver that Tacit aims for. */
  readonly target?: number;
  /** The chart and the run on the newest Node have the headlines and the tasks with a target. */
  readonly isHeadline?: boolean;
  /** Such a task takes long, and its time is the server's, so it does not run again on the newest Node. */
  readonly isContended?: boolean;
  /** Whether Mongoose's `lean` takes part. */
  readonly hasLean?: boolean;
  readonly processes?: number;
  /** Other work to warm up on, once for each process. By default a task warms up on itself. */
  readonly warmUp?: readonly { readonly task: Task; readonly ms: number }[];
  readonly without?: readonly LibraryName[];
  /** Further rows, each for one library, against the same baseline. */
  readonly variants?: readonly {
    readonly name: string;
    readonly library: LibraryName;
    readonly label: string;
    readonly target?: number;
  }[];
  /** Once, for all libraries. */
  seed(db: Db): Promise<unknown>;
  /** Before each run, untimed. Gives the work to time. */
  prepare(stage: Stage): Promise<() => Promise<Outcome | void>>;
  /** After each run, untimed. Throws unless the work was really done. */
  check(stage: Stage, outcomes: readonly Outcome[]): Promise<void> | void;
}

export function isHeadline(task: Task): boolean {
  return task.isHeadline ?? task.target !== undefined;
}
