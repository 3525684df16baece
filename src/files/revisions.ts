import type { Attempt } from '../transaction/index.js';
import { findSelected, select } from './selection.js';
import { latest, type Store } from './store.js';

/** What this process knows of one filename, and the server may not show yet. */
interface History {
  uploads: number;
  lastDate: number;
  /** The last upload in line, for each attempt and for those outside any. */
  readonly lines: Map<Attempt | undefined, Promise<unknown>>;
}

const MIN_PRUNE_SIZE = 256;
const histories = new Map<string, History>();
let pruneAt = MIN_PRUNE_SIZE;

function historyOf(key: string): History {
  let history = histories.get(key);
  if (history !== undefined) return history;
  if (histories.size >= pruneAt) {
    const now = Date.now();
    for (const [name, { uploads, lastDate }] of histories) if (uploads === 0 && lastDate < now) histories.delete(name);
    pruneAt = Math.max(MIN_PRUNE_SIZE, histories.size * 2);
  }
  histories.set(key, (history = { uploads: 0, lastDate: 0, lines: new Map() }));
  return history;
}

/** An upload's place among the revisions of its name. Every GridFS reader orders them by `uploadDate` alone. */
export class Revision {
  readonly #store: Store;
  readonly #filename: string;
  readonly #history: History;
  readonly #previous: Promise<unknown> | undefined;
  #leaveLine: (() => void) | undefined;

  /** Only uploads of bytes keep the order of their calls: a stream could hold up the line for ever. */
  constructor(store: Store, filename: string, keepsOrder: boolean) {
    this.#store = store;
    this.#filename = filename;
    this.#history = historyOf(`${store.files.namespace.key}/${filename}`);
    this.#history.uploads++;
    if (!keepsOrder) return;
    const { lines } = this.#history;
    const attempt = store.scope?.attempt;
    this.#previous = lines.get(attempt);
    const left = new Promise<void>((resolve) => (this.#leaveLine = resolve));
    const place: Promise<unknown> = Promise.all([this.#previous, left]).then(
      () => lines.get(attempt) === place && lines.delete(attempt),
    );
    lines.set(attempt, place);
  }

  /** Now, or else a millisecond after the newest revision, which a faster clock may have dated. */
  async date(): Promise<Date> {
    const options = { ...latest(this.#store), projection: { _id: 0, uploadDate: 1 } };
    const newest = await findSelected(this.#store, select(this.#filename, -1), options);
    await this.#previous;
    const stored = newest?.uploadDate instanceof Date ? newest.uploadDate.getTime() || 0 : 0;
    this.#history.lastDate = Math.max(Date.now(), stored + 1, this.#history.lastDate + 1);
    this.#leaveLine?.();
    return new Date(this.#history.lastDate);
  }

  release(): void {
    this.#history.uploads--;
    this.#leaveLine?.();
  }
}
