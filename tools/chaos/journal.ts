import { closeSync, openSync, readSync, writeSync } from 'node:fs';

export const OUTCOMES = ['committed', 'rolledBack', 'unknown'] as const;
export type Outcome = (typeof OUTCOMES)[number];

/** One thing that a client saw. `job` numbers the transfer or the publishing transaction. */
export interface Entry {
  readonly event: 'begun' | Outcome | 'afterCommit' | 'afterRollback' | 'delivered' | 'handled' | 'tally';
  readonly job?: number;
  readonly detail?: string;
  /** What a committed job returned. */
  readonly result?: string;
}

export type Note = (entry: Entry) => void;

/** The write is synchronous, so an entry survives a SIGKILL that comes right after it. */
export function journalWriter(path: string): Note {
  const file = openSync(path, 'a');
  return (entry) => void writeSync(file, `${JSON.stringify(entry)}\n`);
}

/** Follows a journal that another process is writing. */
export class JournalReader {
  readonly #file: number;
  readonly #buffer = Buffer.alloc(65_536);
  #rest = '';

  constructor(path: string) {
    this.#file = openSync(path, 'a+');
  }

  /** The entries since the last call. */
  read(): Entry[] {
    for (let size; (size = readSync(this.#file, this.#buffer)) > 0;) {
      this.#rest += this.#buffer.toString('latin1', 0, size);
    }
    const lines = this.#rest.split('\n');
    this.#rest = lines.pop() ?? '';
    return lines.map((line) => JSON.parse(line) as Entry);
  }

  close(): void {
    closeSync(this.#file);
  }
}
