import { TacitError } from './tacit-error.js';

interface Misfit {
  readonly model?: string;
  readonly collection?: string;
  readonly id?: unknown;
  /** Undefined for a hidden id. */
  readonly shownId?: string | undefined;
  readonly path: string;
  /** Follows the path in a sentence, as in "must be a number, not this string". */
  readonly problem: string;
  readonly written?: boolean;
  readonly cause?: unknown;
}

function describe({ model, collection, shownId = '(hidden)', path, problem, written }: Misfit): string {
  const where = collection === undefined ? '' : ` of the collection "${collection}"`;
  const subject =
    model === undefined
      ? `A stored value${path && ` at "${path}"`}${where}`
      : `${model} cannot load the document ${shownId}${where}: "${path}"`;
  return (
    `${written === true ? 'The write is stored, so do not repeat it. But ' : ''}${subject} ${problem}. ` +
    "Correct the stored data, or change the field's declaration to fit it."
  );
}

/**
 * `INVALID_STORED_VALUE`: a stored value does not have its field's type, so its document cannot be loaded.
 *
 * @example
 * ```ts
 * await Account.query()
 *   .skipInvalid((error) => console.warn(error.collection, error.id, error.path))
 *   .all();
 * ```
 */
export class InvalidStoredValueError extends TacitError {
  readonly collection: string | undefined;
  /** The document's `_id`, as stored. Undefined where no one document was read, as in `distinct`. */
  readonly id: unknown;
  /** The dotted path of the value, in stored names, such as `lines.2.quantity`. */
  readonly path: string;
  /** True if a `findOneAnd…` call has stored its write, and then could not load the document that it got back. */
  readonly written: boolean;
  readonly #misfit: Misfit;

  /** @internal */
  constructor(misfit: Misfit) {
    super('INVALID_STORED_VALUE', describe(misfit), { cause: misfit.cause });
    this.collection = misfit.collection;
    this.id = misfit.id;
    this.path = misfit.path;
    this.written = misfit.written === true;
    this.#misfit = misfit;
    // Loggers print the enumerable properties.
    if (misfit.shownId === undefined) Object.defineProperty(this, 'id', { enumerable: false });
  }

  /** @internal */
  amended(changes: Partial<Misfit>): InvalidStoredValueError {
    return new InvalidStoredValueError({ ...this.#misfit, ...changes });
  }
}
