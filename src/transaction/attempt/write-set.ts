/** A document that the attempt has loaded by itself. Its key is worked out only if a conflict comes. */
interface Loaded {
  readonly collection: string;
  readonly key: () => string;
}

/** An attempt that loads more than this is surveying rather than about to write. */
const MAX_LOADED = 4;

/** How large a write set was at a savepoint. A set keeps its keys in the order in which they came. */
export interface WriteSetMark {
  readonly changed: number;
  readonly locked: number;
  readonly anywhere: boolean;
}

function truncate(keys: Set<string>, size: number): void {
  if (keys.size > size) for (const key of [...keys].slice(size)) keys.delete(key);
}

/** What an attempt has written, by the keys of collections and documents. */
export class WriteSet {
  readonly #changed = new Set<string>();
  readonly #locked = new Set<string>();
  readonly #loaded: Loaded[] = [];
  /** By collection, how many of the queued writes are not known to be an instance's update. A savepoint leaves these. */
  readonly #unexplained = new Map<string, number>();
  /** By document, the one instance that writes the document, or null if several do. A savepoint leaves these. */
  readonly #writers = new Map<string, object | null>();
  #anywhere = false;
  #rawWrites = 0;

  /** How many writes have been queued that no model has checked. What was known of any document before one may be untrue. */
  get rawWrites(): number {
    return this.#rawWrites;
  }

  get isEmpty(): boolean {
    return !this.#anywhere && this.#locked.size === 0;
  }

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
    this.#unexplained.set(collection, (this.#unexplained.get(collection) ?? 0) + 1);
  }

  noteRawWrite(): void {
    this.#rawWrites++;
  }

  /** One of the writes to `collection` has updated only the document of an instance that `noteWriter` knows. */
  explainWrite(collection: string): void {
    this.#unexplained.set(collection, (this.#unexplained.get(collection) ?? 1) - 1);
  }

  /** Whether a write that is done or queued may have changed any document of `collection`. */
  hasUnexplainedWrites(collection: string): boolean {
    return this.#anywhere || (this.#unexplained.get(collection) ?? 0) > 0;
  }

  /** Gives whether `instance` is the only one that has written `document`. */
  noteWriter(document: string, instance: object): boolean {
    const earlier = this.#writers.get(document);
    const isOnlyWriter = earlier === undefined || earlier === instance;
    this.#writers.set(document, isOnlyWriter ? instance : null);
    return isOnlyWriter;
  }

  noteLoaded(collection: string, key: () => string): void {
    if (this.#loaded.length <= MAX_LOADED) this.#loaded.push({ collection, key });
  }

  /** The documents of `collection` that a retry will probably write too, as the other account of a transfer. */
  likelyWrites(collection: string | undefined): string[] {
    if (this.#loaded.length > MAX_LOADED) return [];
    return this.#loaded.filter((loaded) => loaded.collection === collection).map(({ key }) => key());
  }

  /** Whether a read of `collection` may show data that is not committed. */
  mayHaveChanged(collection: string): boolean {
    return this.#anywhere || this.#changed.has(collection);
  }

  mayHoldLocksIn(collection: string | undefined): boolean {
    return this.#anywhere || (collection === undefined ? !this.isEmpty : this.#locked.has(collection));
  }

  holds(document: string): boolean {
    return this.#locked.has(document);
  }

  mark(): WriteSetMark {
    return { changed: this.#changed.size, locked: this.#locked.size, anywhere: this.#anywhere };
  }

  cutBackTo({ changed, locked, anywhere }: WriteSetMark): void {
    truncate(this.#changed, changed);
    truncate(this.#locked, locked);
    this.#anywhere = anywhere;
  }

  clear(): void {
    this.#changed.clear();
    this.#locked.clear();
    this.#loaded.length = 0;
    this.#unexplained.clear();
    this.#writers.clear();
    this.#anywhere = false;
  }
}
