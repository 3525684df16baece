import { TacitError } from './tacit-error.js';

/** `DUPLICATE_KEY`, with the fields of the unique index in `fields`. */
export class DuplicateKeyError extends TacitError {
  readonly fields: readonly string[];

  /** @internal */
  constructor(collection: string, fields: readonly string[], cause: unknown) {
    const key = fields.length > 0 ? fields.join(' and ') : 'unique key';
    super(
      'DUPLICATE_KEY',
      `Another document in "${collection}" already has this ${key} (E11000 duplicate key error). ` +
        'Use another value, or update the document that has it.',
      { cause },
    );
    this.fields = fields;
  }
}
