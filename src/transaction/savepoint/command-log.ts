import { digestOf } from './digest.js';

/** A command that has succeeded, as the gateway hands it to the log. */
export interface SentCommand {
  readonly operation: string;
  /** The key of the command's collection; undefined for a raw command. */
  readonly collection: string | undefined;
  readonly isRead: boolean;
  /** What the command sends, if the program may still hold and change those values. */
  readonly input: unknown;
  /** Sends the command again, on the same session. */
  readonly resend: () => Promise<unknown>;
}

export interface LogEntry extends SentCommand {
  readonly inputDigest: string | undefined;
  readonly resultDigest: string;
  /** The size of the log up to and including this entry. */
  readonly bytes: number;
}

const MAX_LOG_MB = 16;
/** About what an entry takes in memory beside its input. */
const ENTRY_BYTES = 512;

/**
 * The commands of one attempt, in order, so that a savepoint can send them again. A result is kept only as a digest, so
 * the log does not hold what the transaction has read.
 */
export class CommandLog {
  /** What closes the cursors that a resend has opened. */
  readonly closers = new Set<() => Promise<void>>();
  readonly #entries: LogEntry[] = [];
  /** Why the command after the last entry cannot be sent again. Nothing after that command is logged. */
  #gap: string | undefined;
  #writes = 0;

  /** How many writes have been sent, logged or not. */
  get writes(): number {
    return this.#writes;
  }

  record(command: SentCommand, result: unknown): void {
    if (!command.isRead) this.#writes++;
    if (this.#gap !== undefined) return;
    const input = command.input === undefined ? undefined : digestOf(command.input);
    const resultDigest = digestOf(result)?.hash;
    const bytes = (this.#entries.at(-1)?.bytes ?? 0) + ENTRY_BYTES + (input?.bytes ?? 0);
    if (bytes > MAX_LOG_MB * 2 ** 20) {
      this.#gap = `the commands before it are past the limit of ${MAX_LOG_MB} MB. Split the transaction`;
    } else if (resultDigest === undefined || (input === undefined && command.input !== undefined)) {
      this.#gap = `an earlier ${command.operation} has a value that cannot be compared. Move that call after the scope`;
    } else {
      const { operation, collection, isRead, resend } = command;
      const inputDigest = input?.hash;
      this.#entries.push({
        operation,
        collection,
        isRead,
        resend,
        input: command.input,
        inputDigest,
        resultDigest,
        bytes,
      });
    }
  }

  /** For a use of the driver by code that is not Tacit's. */
  recordForeign(): void {
    this.#writes++;
    this.#gap ??=
      'db.native() or Mongoose was used before it, and Tacit cannot send that work again. Move that work after the scope';
  }

  mark(): LogMark {
    return { length: this.#entries.length, gap: this.#gap, writes: this.#writes };
  }

  /** Forgets the commands after `mark`, and gives those before it. */
  cutBackTo({ length, gap, writes }: LogMark): readonly LogEntry[] {
    this.#entries.length = length;
    this.#gap = gap;
    this.#writes = writes;
    return this.#entries.slice();
  }

  clear(): void {
    this.#entries.length = 0;
  }
}

export interface LogMark {
  readonly length: number;
  readonly gap: string | undefined;
  readonly writes: number;
}
