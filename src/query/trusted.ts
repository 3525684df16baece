import type { Document } from 'mongodb';
import { TacitError } from '../errors/index.js';

declare const syntaxType: unique symbol;

/** The key that a spread or serialised {@link Trusted} keeps, so that the copy is refused and not read as `{}`. */
export const COPY_MARK = '$trusted';

/** MongoDB syntax that the program vouches for. Only {@link trusted} makes one. */
export class Trusted<out Syntax = unknown> {
  declare readonly [syntaxType]: Syntax;
  readonly #syntax: unknown;

  /** @internal */
  constructor(syntax: unknown) {
    this.#syntax = syntax;
    Object.freeze(Object.assign(this, { [COPY_MARK]: true }));
  }

  /** @internal */
  static is(value: unknown): value is Trusted {
    return typeof value === 'object' && value !== null && #syntax in value;
  }

  /** @internal */
  static open(value: Trusted): unknown {
    return value.#syntax;
  }

  /** @internal */
  toBSON(): never {
    throw new TacitError(
      'INVALID_ARGUMENT',
      "trusted() belongs in a model's filter or update. This call takes MongoDB's syntax as it is: remove trusted().",
    );
  }
}

/**
 * Marks MongoDB's own syntax: the operators for one field, a whole filter, or an update pipeline. Anywhere else a
 * value is a literal. Operands stay literal here too, so put a user's input under an operator, as in `{ $eq: input }`.
 *
 * @example
 * ```ts
 * await Account.find({ balance: trusted({ $gt: 5 }) });
 * await Account.find(trusted({ $or: [{ number: 1 }, { balance: { $lt: 0 } }] }));
 * ```
 */
export function trusted<Syntax = Document>(syntax: NoInfer<Syntax>): Trusted<Syntax> {
  return new Trusted(syntax);
}
