/** What an attempt has written, by the keys of collections and documents. */
export class Footprint {
  readonly #changed = new Set<string>();
  readonly #locked = new Set<string>();
  #anywhere = false;

  /** `collection` is undefined for a raw command, which may have written anywhere. */
  add(collection: string | undefined, documents: readonly string[] | undefined, changed: boolean): void {
    if (collection === undefined) {
      this.#anywhere = true;
      return;
    }
    if (changed) this.#changed.add(collection);
    this.#locked.add(collection);
    if (documents !== undefined) for (const document of documents) this.#locked.add(document);
  }

  /** A write that is still on its way may take locks at any moment. */
  intend(collection: string): void {
    this.#locked.add(collection);
  }

  /** Whether a read of `collection` may show data that is not committed. */
  mayHaveChanged(collection: string): boolean {
    return this.#anywhere || this.#changed.has(collection);
  }

  mayHoldLocksIn(collection: string | undefined): boolean {
    return this.#anywhere || (collection === undefined ? this.#locked.size > 0 : this.#locked.has(collection));
  }

  holds(document: string): boolean {
    return this.#locked.has(document);
  }

  clear(): void {
    this.#changed.clear();
    this.#locked.clear();
    this.#anywhere = false;
  }
}
