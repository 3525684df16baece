import type { WriteSet } from './write-set.js';

/** How likely it is that an attempt has lost a write conflict to its own separate work. */
export type SelfConflict = 'likely' | 'possible';

/**
 * What an attempt's callback has written apart from the attempt, by `requires_new` or `outside`. Such a write commits
 * at once, so the attempt's own write of that document conflicts, and the retry repeats both writes.
 */
export class SeparateWrites {
  readonly #documents = new Set<string>();
  /** By collection, whether some write has named no document. */
  readonly #collections = new Map<string, boolean>();

  add(collection: string, documents: readonly string[] = []): void {
    for (const document of documents) this.#documents.add(document);
    this.#collections.set(collection, documents.length === 0 || this.#collections.get(collection) === true);
  }

  /** `contested` are the documents of the write that conflicted: none, if the write went by another filter. */
  judge(contested: readonly string[], writeSet: WriteSet): SelfConflict | undefined {
    if (contested.some((document) => this.#documents.has(document))) return 'likely';
    for (const [collection, isByFilter] of this.#collections) {
      const mayOverlap =
        contested.length === 0
          ? writeSet.mayHoldLocksIn(collection)
          : isByFilter && contested.some((document) => document.startsWith(`${collection}/`));
      if (mayOverlap) return 'possible';
    }
    return undefined;
  }
}
