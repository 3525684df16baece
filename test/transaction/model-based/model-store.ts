export class Failure extends Error {
  readonly code: string | number;

  constructor(code: string | number, cause?: unknown) {
    super(String(code), { cause });
    this.code = code;
  }
}

/** A stored value, or its absence. Each write makes a new one, so identity tells whether there was a write. */
type Cell = { value: number | undefined };

export class Attempt {
  readonly number: number;
  readonly written = new Map<string, Cell>();
  readonly undo: (() => void)[] = [];
  readonly afterCommit: (() => void)[] = [];
  readonly afterRollback: (() => void)[] = [];
  /** The `using` instances that it has refreshed. */
  readonly refreshed = new Set<number>();
  /** How often it has saved each outer instance. */
  readonly saves = new Map<number, number>();
  /** The outer instances whose last save differs from an earlier attempt's. */
  readonly differing = new Set<number>();
  snapshot: Map<string, Cell> | undefined;
  changes = 0;
  doom: unknown;
  needsCheck = false;
  losesCommit = false;
  outcome: 'committed' | 'aborted' | 'unchecked' | undefined;
  #transient: Failure | undefined;

  constructor(number: number) {
    this.number = number;
  }

  serverError(code: 112 | 251 | 'DUPLICATE_KEY') {
    const error = new Failure(code);
    if (code !== 'DUPLICATE_KEY') this.#transient = error;
    this.doom ??= error;
    return error;
  }

  isOwnTransient(error: any): boolean {
    return error !== undefined && (error === this.#transient || this.isOwnTransient(error.cause));
  }
}

/** MongoDB in small: a transaction reads a snapshot taken at its first command, and the first writer wins. */
export class Store {
  readonly #committed: Map<string, Cell>;

  constructor(keys: string[], value: number) {
    this.#committed = new Map(keys.map((key) => [key, { value }]));
  }

  get(attempt: Attempt | undefined, key: string) {
    return (attempt?.written.get(key) ?? this.#view(attempt).get(key))?.value;
  }

  put(attempt: Attempt | undefined, key: string, value: number | undefined) {
    if (this.#view(attempt).get(key) !== this.#committed.get(key)) throw attempt!.serverError(112);
    (attempt?.written ?? this.#committed).set(key, { value });
    if (attempt) attempt.changes++;
  }

  insert(attempt: Attempt | undefined, key: string, value: number) {
    if (this.get(attempt, key) === undefined) return this.put(attempt, key, value);
    throw attempt?.serverError('DUPLICATE_KEY') ?? new Failure('DUPLICATE_KEY');
  }

  commit(attempt: Attempt) {
    for (const [key, cell] of attempt.written) this.#committed.set(key, cell);
  }

  #view(attempt: Attempt | undefined) {
    return attempt ? (attempt.snapshot ??= new Map(this.#committed)) : this.#committed;
  }
}
